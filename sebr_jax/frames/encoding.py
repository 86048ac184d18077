"""From a formula and a frame to matrices, with a state that is plain data and can be stored."""

import copy
import dataclasses
import re
import warnings
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from sebr_jax.core.checks import warn
from sebr_jax.frames import expressions, reading

_PLACEHOLDER = "_response_"


@dataclass(frozen=True)
class Part:
    """The response, the covariates, or the linear mean of a Gaussian process."""

    terms: list[list[str]]
    """Each a product of checked expressions in the aliases of the columns."""
    transform_state: dict[str, Any] = dataclasses.field(default_factory=dict)
    levels: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    names: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        # A part may come from a file, so it is checked here and not only when it is parsed.
        for factor in self.factors:
            if expressions.rewrite(factor, _existing_alias) != factor:
                raise ValueError(f"Cannot use {factor!r} in a formula.")

    @property
    def factors(self) -> list[str]:
        return [factor for term in self.terms for factor in term]

    @property
    def aliases(self) -> list[str]:
        return sorted(
            {match[0] for each in self.factors for match in expressions.ALIAS.finditer(each)}
        )


def _existing_alias(name: str, _: str | None) -> str:
    if not expressions.ALIAS.fullmatch(name):
        raise ValueError(f"{name} is not a column")
    return name


@dataclass(frozen=True)
class Encoding:
    formula: str
    columns: list[str]
    kinds: list[str]
    """"number" or "category", for each column."""
    response: Part
    covariates: list[Part]

    def read(self, frame: pd.DataFrame, parts: list[Part]) -> pd.DataFrame:
        """The columns that the parts use, under their aliases."""
        used = sorted({int(alias.strip("_")) for part in parts for alias in part.aliases})
        read = {
            f"_{i}_": reading.read_column(frame, _spelled(self.columns[i], frame), self.kinds[i])
            for i in used
        }
        return pd.DataFrame(read)

    def label(self, text: str) -> str:
        return expressions.ALIAS.sub(lambda match: self.columns[int(match[1])], text)

    def matrix(self, parts: list[Part], data: pd.DataFrame, rows: pd.Index) -> np.ndarray:
        """Encode complete rows as in training; `rows` are their labels, for errors."""
        matrices = [self.evaluate(part, data, rows) for part in parts]
        if [[self.label(name) for name in each.columns[1:]] for each in matrices] != [
            p.names for p in parts
        ]:
            raise ValueError(
                "The formula no longer gives the columns that the model was fitted to."
            )
        return np.column_stack([each.to_numpy(float)[:, 1:] for each in matrices])

    def evaluate(self, part: Part, data: pd.DataFrame, rows: pd.Index) -> Any:
        """The model matrix, whose first column is the intercept."""
        terms = [
            Term([Factor(each, eval_method=_method(each)) for each in term]) for term in part.terms
        ]
        spec = formulaic.ModelSpec(
            formula=formulaic.SimpleFormula([Term([Factor("1", eval_method="literal")]), *terms]),
            transform_state=copy.deepcopy(part.transform_state),
            encoder_state={
                each: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for each, levels in part.levels.items()
            },
            na_action="ignore",
            output="pandas",
        )
        self._require_known_levels(part, data)
        data = data.apply(
            lambda each: each.cat.remove_unused_categories() if each.dtype == "category" else each
        )
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                matrix = spec.get_model_matrix(data.reset_index(drop=True), context={})
            except (FormulaicError, DataMismatchWarning) as error:
                terms_used = (
                    ", ".join(map(self.label, part.levels))
                    if isinstance(error, Warning)
                    else "the formula"
                )
                raise ValueError(
                    f"Cannot evaluate {terms_used}: {self.label(str(error))}"
                ) from error
        bad = np.argwhere(~np.isfinite(matrix.to_numpy(float)))
        if len(bad):
            raise ValueError(
                f"{self.label(matrix.columns[bad[0, 1]])} is not finite in row {rows[bad[0, 0]]}. "
                "Change the transformation, or drop the row."
            )
        return matrix

    def _require_known_levels(self, part: Part, data: pd.DataFrame) -> None:
        for factor, levels in part.levels.items():
            alias = factor.removeprefix("C(").rstrip(")").partition(",")[0]
            unseen = (
                [each for each in data[alias].unique() if each not in levels]
                if alias in data
                else []
            )
            if unseen:
                raise ValueError(
                    f"Column {self.label(alias)!r} has the category {unseen[0]!r}, which the model "
                    f"was not fitted to. It knows {levels[:20]}. Recode or drop those rows."
                )


def _method(factor: str) -> str:
    return "lookup" if expressions.ALIAS.fullmatch(factor) else "python"


def _spelled(name: str, frame: pd.DataFrame) -> str:
    if name in frame.columns:
        return name
    return next((each for each in frame.columns if expressions.same_name(each, name)), name)


def _quote_dotted(formula: str, frame: pd.DataFrame) -> str:
    """Put backticks round names such as is.member, which Python cannot parse inside a call."""

    def quote(match: re.Match[str]) -> str:
        return f"`{match[0]}`" if match[1] and match[0] in frame.columns else match[0]

    return re.sub(r"""`[^`]*`|'[^']*'|"[^"]*"|([^\W\d]\w*(?:\.\w*)+)""", quote, formula)


def _parse(formula: str, frame: pd.DataFrame) -> tuple[list[Part], dict[str, set[str | None]]]:
    """The parts, response first, and the uses of each column in order of its alias."""
    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f"The formula must be text such as 'y ~ x1 + x2', not {formula!r:.80}.")
    uses: dict[str, set[str | None]] = {}

    def alias(name: str, use: str | None) -> str:
        uses.setdefault(_spelled(name, frame), set()).add(use)
        return f"_{list(uses).index(_spelled(name, frame))}_"

    def factor(each: Any) -> str:
        return (
            alias(each.expr, None)
            if each.eval_method.value == "lookup"
            else expressions.rewrite(each.expr, alias)
        )

    def sides(left: str, right: str) -> Any:
        others = [name for name in frame.columns if name not in uses]
        try:
            return formulaic.Formula(
                f"{left} ~ {right}", _context={"__formulaic_variables_available__": others}
            )
        except (FormulaicError, SyntaxError) as error:
            raise ValueError(
                f"Cannot read the formula {formula!r}: {str(error).splitlines()[0]} "
                "Put a name with spaces or symbols in backticks."
            ) from error

    def part(terms: Any) -> Part:
        return Part([[factor(each) for each in term.factors] for term in terms if term != "1"])

    left, _, right = _quote_dotted(formula, frame).partition("~")
    if not left.strip():
        raise ValueError(f"The formula {formula!r} has no response; put one before the ~.")
    # The response is read first, so that "." leaves out its column even inside a function.
    response = part(sides(left, "1").lhs)
    for each in uses.values():
        each.add("number")
    rhs = sides(_PLACEHOLDER, right).rhs
    rhs = rhs if isinstance(rhs, tuple) else (rhs,)
    if not any(term == "1" for term in rhs[0]):
        warn("The intercept cannot be removed: g absorbs any constant. It is kept.")
    return [response, *map(part, rhs)], uses


def learn(formula: str, frame: pd.DataFrame) -> tuple[Encoding, pd.DataFrame, pd.Index]:
    """The encoding, and the complete rows under the aliases with their labels."""
    (response, *covariates), uses = _parse(formula, frame)
    if not all(part.terms for part in covariates):
        raise ValueError(f"The formula {formula!r} has no covariate; add at least one.")
    if set(response.aliases) & {alias for part in covariates for alias in part.aliases}:
        warn(f"The formula {formula!r} uses a column on both sides.")
    wanted = {
        name: next((use for use in ("number", "category") if use in each), None)
        for name, each in uses.items()
    }
    for name in uses:
        # A column of numbers that is used both bare and in C() stays numbers; C() converts it.
        if (
            wanted[name] == "category"
            and None in uses[name]
            and name in frame
            and frame[name].dtype.kind in "biuf"
        ):
            wanted[name] = "number"
    data = pd.DataFrame(
        {f"_{i}_": reading.read_column(frame, *each) for i, each in enumerate(wanted.items())}
    )
    kinds = ["category" if each == "category" else "number" for each in data.dtypes.astype(str)]
    blank = Encoding(formula, list(uses), kinds, response, covariates)
    data, rows = _complete_rows(blank, data, frame.index)
    response, *covariates = (
        _learn_part(blank, part, data, rows) for part in (response, *covariates)
    )
    if len(response.names) != 1:
        raise ValueError(f"The response must be one column of numbers, but gives {response.names}.")
    return dataclasses.replace(blank, response=response, covariates=covariates), data, rows


def _complete_rows(
    encoding: Encoding, data: pd.DataFrame, index: pd.Index
) -> tuple[pd.DataFrame, pd.Index]:
    missing = data.isna()
    keep = ~missing.any(axis=1).to_numpy()
    counts = ", ".join(f"{encoding.label(alias)}: {n}" for alias, n in missing.sum().items() if n)
    if not keep.any():
        raise ValueError(
            f"Every row has a missing value ({counts})." if counts else "The frame has no rows."
        )
    if not keep.all():
        warn(f"Dropped {(~keep).sum()} of {len(keep)} rows with missing values ({counts}).")
    data = data[keep].reset_index(drop=True)
    for alias in data.select_dtypes("category"):
        data[alias] = data[alias].cat.remove_unused_categories()
    return data, index[keep]


def _learn_part(encoding: Encoding, part: Part, data: pd.DataFrame, rows: pd.Index) -> Part:
    spec = encoding.evaluate(part, data, rows).model_spec
    levels = {
        factor: [
            each.item() if isinstance(each, np.generic) else each for each in state["categories"]
        ]
        for factor, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    for factor, known in levels.items():
        if len(known) < 2:
            raise ValueError(
                f"{encoding.label(factor)} has only the category {known[0]!r}; drop it."
            )
    return Part(
        part.terms,
        spec.transform_state,
        levels,
        [encoding.label(name) for name in spec.column_names[1:]],
    )
