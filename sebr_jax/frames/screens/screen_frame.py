"""Screen a table of responses by a formula over the samples."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.extras import require
from sebr_jax.engine import registry
from sebr_jax.frames.columns.messages import suggestion
from sebr_jax.frames.fitting.weighting import present_rows
from sebr_jax.frames.screens.result import ScreenResult, free_name
from sebr_jax.frames.syntax.additive_syntax import is_additive
from sebr_jax.models.linear.sampler import sblm
from sebr_jax.screening.screen import detection_limits, screened
from sebr_jax.transform.response.observations import Inputs

if TYPE_CHECKING:
    from sebr_jax.frames.design.learning import Learned
    from sebr_jax.frames.screens.responses import Responses


def screen_frame(
    formula: str,
    responses: Any,
    samples: Any = None,
    *,
    test: str | Sequence[str] | None = None,
    noise: str = "normal",
    weights: Any = None,
    cluster: Any = None,
    detection_limit: Any = None,
    level: float = 0.95,
    keep_separated: bool = False,
    progress: bool | None = None,
) -> ScreenResult:
    """Fit one formula to every column of a table, and rank the columns by the evidence for a term.

    Args:
        formula: The terms alone, such as "~ arm + age + C(batch)" or "~ arm + strata(lab)".
        responses: A row for each sample and a column for each response: a frame, an AnnData, or
            anything that `screen` takes as Y.
        samples: A frame with the formula's columns. Rows are matched by their index if both tables have
            one, and else by position. For an AnnData it is by default its `obs`.
        test: A term, a column or a coefficient, or a list of them to test jointly. By default, all.
        noise: "normal", "logistic", "gumbel_min" or "gumbel_max", as for `sblm`.
        weights: How many times each sample counts, as a column's name or an array.
        cluster: A column's name, or a label for each sample. Samples that share one may depend on each other.
        detection_limit: One number, or one for each response; a Series is matched by its labels. Values
            at or below it count as equal.
        level: Of the intervals.
        keep_separated: Rank separated responses with the others, and count them in `fdr`.
        progress: Show a progress bar. By default one appears after two seconds.

    Returns:
        A `ScreenResult`, with a sorted `table`, a volcano `plot`, and the full `fit` of any response.
    """
    pd = require("pandas", "formula")
    require("formulaic", "formula")
    from sebr_jax.frames.design.learning import learn
    from sebr_jax.frames.fitting.clustering import clusters_of
    from sebr_jax.frames.screens.responses import read_responses

    formula, given = _checked(formula), read_responses(responses, samples)
    frame, sampler = given.samples, registry.sampler_of(sblm)
    shared = {"weights": _of_listed(weights, given), "cluster": _of_listed(cluster, given)}
    present, row_weights = present_rows(frame, sampler, shared["weights"], None)
    clusters = None if cluster is None else clusters_of(frame, sampler, shared["cluster"], present)
    usable = np.flatnonzero(clusters.codes >= 0) if clusters else np.arange(present.sum())
    reserved = tuple(each.column for each in (row_weights, clusters) if each and each.column)
    # An encoding needs a response, though only its terms are used.
    y, rows = free_name("response", frame), frame[present].iloc[usable]
    learned = learn(f"{y} {formula}", rows.assign(**{y: 0.0}), reserved)
    encoding, kept = learned.encoding, usable[learned.complete]
    if len(encoding.covariates) > 1 + bool(encoding.strata) or not encoding.covariates[0].factors:
        raise ValueError(f"The formula {formula!r} must have at least one term, and no bar.")

    def in_place(values: np.ndarray) -> np.ndarray:
        """With a row for each row of the responses. One that is not used holds zeros."""
        placed = np.zeros((given.values.shape[0], *values.shape[1:]), values.dtype)
        placed[given.place[present][kept]] = values
        return placed

    X = in_place(encoding.matrix(encoding.covariates, learned.data, learned.rows))
    tested, limits = _tested(test, learned), detection_limits(detection_limit, given.names)
    names = encoding.covariates[0].names
    inputs = Inputs(
        {"X": pd.DataFrame(X[:, : len(names)], getattr(given.values, "index", None), names)},
        given.values,
        weights=in_place(row_weights.values[kept] if row_weights else np.ones(len(kept))),
        cluster=in_place(clusters.codes[kept]) if clusters else None,
        strata=X[:, -1] if encoding.strata else None,
    )
    found = screened(
        inputs,
        test=tested,
        noise=noise,
        detection_limit=limits,
        level=level,
        keep_separated=keep_separated,
        batch_size=None,
        progress=progress,
    )
    if not keep_separated and (separated := given.names[found.failure == "separated"]).size:
        checks.warn(
            f"{len(separated):,} responses, such as {separated[0]!r}, are separated, as when one arm has "
            "only zeros or the arms do not overlap. They have no finite slope and come last, though "
            "some may be the strongest effects; keep_separated=True ranks them too."
        )
    return ScreenResult(formula, tested, found, given, limits, shared | {"noise": noise})


def _checked(formula: Any) -> str:
    """The formula with a tilde before its terms."""
    if not isinstance(formula, str):
        raise ValueError(f"formula must be text such as '~ arm + age', not {formula!r:.80}.")
    left, _, right = (
        formula.partition("~") if "~" in formula.partition("(")[0] else ("", "", formula)
    )
    if left.strip():
        raise ValueError(f"Every column of responses is a response, so write '~{right}'.")
    if is_additive(f"y ~ {right}"):
        raise ValueError(
            f"A screen takes no smooth terms or group effects, as {formula!r} has. Write cr(x, df=4) "
            "for a curve, and pass cluster= for samples that share a subject."
        )
    return f"~ {right.strip()}"


def _of_listed(argument: Any, given: "Responses") -> Any:
    """An argument with a value for each sample, without the samples that have no responses.

    A Series that has all their labels is matched by those, as the responses are.
    """
    listed, labels = given.listed, given.samples.index
    if hasattr(argument, "loc") and argument.index.is_unique and labels.isin(argument.index).all():
        return argument.loc[labels]
    if listed.all() or np.shape(argument) != listed.shape:
        return argument
    return argument[listed] if hasattr(argument, "iloc") else np.asarray(argument)[listed]


def _tested(test: Any, learned: "Learned") -> list[str]:
    """The coefficients that `test` names."""
    part = learned.encoding.covariates[0]
    known = learned.encoding.columns_by_name(part, learned.data)
    wanted = part.names if test is None else np.array(test, object).ravel().tolist()
    for each in wanted:
        if each not in known:
            raise ValueError(
                f"The formula has no term {each!r} to test. {suggestion(each, list(known))}"
            )
    return list(dict.fromkeys(part.names[column] for each in wanted for column in known[each]))
