"""How well an estimator did in a study, with the Monte Carlo error of each measure.

Each measure comes with every replicate's influence on it. The sd of those over the root of their number
is its Monte Carlo error, and the same of their differences is that of a paired comparison.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from sebr_jax.core import checks
from sebr_jax.core.extras import require
from sebr_jax.study.rows import elements_of

if TYPE_CHECKING:
    from pandas import DataFrame

MEASURES = "bias", "empirical_se", "model_se", "rmse", "coverage", "width", "power"
_Columns = dict[str, np.ndarray]
"""The values of one quantity in some replicates, by their role, such as "estimate"."""


class _Measure(NamedTuple):
    value: float
    influences: np.ndarray


def summarize_study(
    rows: Any,
    estimate: str | None = None,
    *,
    truth: Any = None,
    sd: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    p_value: str | None = None,
    level: float = 0.95,
    null: float = 0.0,
    versus: Mapping[str, Any] | None = None,
) -> "DataFrame":
    """Bias, standard errors, coverage, width and power in each setting. It needs pandas.

    The table has each measure that the arguments allow. Failed replicates are counted and left out,
    and so are those with an infinite estimate. No Monte Carlo error assumes that the estimates are normal.

    Args:
        rows: What `run_study` or `load_study` returned, or a frame of it.
        estimate: The name of the result that estimates. An array gives a row for each element.
        truth: What it estimates: a number, an array of its shape, or the name of a result or a setting.
        sd: The name of the result that is its standard error.
        lower: The name of an interval's lower end. Without ends, a normal interval is made from `sd`.
        upper: The name of its upper end.
        p_value: The name of a test's p-value. Without it, power is that of the interval.
        level: Of a normal interval; and a test rejects below 1 − level.
        null: The value that an interval must exclude to count toward power.
        versus: One value of one setting, such as {"method": "paper"}. Each measure is then the difference
            from the setting that has this value and is otherwise the same, over the replicates that
            succeeded in both.

    Returns:
        A frame indexed by the settings, with `replicates` and `failures`, and then of `bias`,
        `empirical_se`, `model_se`, `rmse`, `coverage`, `width` and `power` the value and its Monte
        Carlo standard error, such as `bias_mcse`.

    Examples:
        >>> import jax
        >>> import sebr_jax as sj
        >>> def trial(key, n):
        ...     x = jax.random.normal(key, (n,))
        ...     return {"mean": x.mean(), "se": x.std(ddof=1) / n**0.5}
        >>> rows = sj.run_study(trial, [{"n": 3}, {"n": 50}], num_replicates=4000, progress=False)
        >>> sj.summarize_study(rows, "mean", truth=0, sd="se")["coverage"].round(1).tolist()
        [0.8, 0.9]
    """
    pd = require("pandas", "formula")
    frame = pd.DataFrame(rows).reset_index(drop=True)
    if not {"replicate", "ok"} <= set(frame) or frame.empty:
        raise ValueError("rows must be what run_study returned, with at least one replicate.")
    if (lower is None) != (upper is None):
        raise ValueError("An interval has two ends; pass both lower and upper, or neither.")
    given = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper, "p_value": p_value}
    named = {role: name for role, name in given.items() if name is not None}
    if not (estimate or lower or p_value):
        raise ValueError("Name a result to summarize, as estimate, p_value, or lower and upper.")
    settings, tail = (
        list(frame.columns[: frame.columns.get_loc("replicate")]),
        checks.interval_ends(level)[0],
    )
    quantities = _quantities(frame, named, truth)
    ok, replicate = frame["ok"].to_numpy(bool), frame["replicate"].to_numpy()
    groups = _groups(frame, settings)
    if any(len(np.unique(replicate[own])) < len(own) for own in groups.values()):
        raise ValueError(
            f"A replicate stands twice in one setting of {settings}. Keep the settings as the columns "
            "before `replicate`; to join two studies, add one that tells them apart."
        )
    entries = {}
    for label, own, other in _comparisons(groups, settings, versus):
        sides = [own]
        if other is not None:
            _, first, second = np.intersect1d(replicate[own], replicate[other], return_indices=True)
            sides = [own[first], other[second]]
        for element, columns in quantities.items():
            # An array may be shorter in some settings, and a replicate may leave a result out.
            known = _known(columns)
            if element and ok[own].any() and not known[own].any():
                continue
            usable = (ok & known)[np.array(sides)].all(axis=0)
            counts = {"replicates": usable.sum(), "failures": (~usable).sum()}
            found = [
                _measures({role: each[side[usable]] for role, each in columns.items()}, tail, null)
                for side in sides
                if usable.any()
            ]
            entries[(*label, element) if element else label] = counts | _entry(*found)
    names = settings + ["element"] * any(quantities)
    index = pd.MultiIndex.from_tuples(list(entries), names=names) if names else pd.RangeIndex(1)
    table = pd.DataFrame(
        list(entries.values()), index.get_level_values(0) if len(names) == 1 else index
    )
    table.attrs = {"level": level, "versus": versus and dict(versus)}
    return table


def _quantities(frame: "DataFrame", named: dict[str, str], truth: Any) -> dict[str, _Columns]:
    """The columns of each element of an array, under its index as text. A scalar's is ""."""
    if isinstance(truth, str):
        named = named | {"truth": truth}
    found = {role: _elements(frame, name) for role, name in named.items()}
    elements = list(next(iter(found.values())))
    if truth is not None and "truth" not in found:
        values = checks.as_numbers(truth, "truth")
        indices = np.ndindex(values.shape)
        found["truth"] = {_text(at): np.full(len(frame), values[at], float) for at in indices}
    if list(found.get("truth", ())) == [""]:
        found["truth"] = dict.fromkeys(elements, found["truth"][""])
    for role, columns in found.items():
        if list(columns) != elements:
            raise ValueError(
                f"{role} has {len(columns)} elements, but {next(iter(named.values()))!r} has "
                f"{len(elements)}. They must have the same shape."
            )
    return {each: {role: columns[each] for role, columns in found.items()} for each in elements}


def _known(columns: _Columns) -> np.ndarray:
    """The replicates that have every value. Only the ends of an interval may be infinite."""
    faults = {
        "lower is above upper": columns.get("lower", 0) > columns.get("upper", 0),
        "sd is negative": columns.get("sd", 0) < 0,
        "p_value is outside 0 to 1": np.abs(columns.get("p_value", 0) - 0.5) > 0.5,
    }
    for fault, holds in faults.items():
        if np.any(holds):
            raise ValueError(
                f"{fault} in {np.sum(holds):,} rows; check the results that you named."
            )
    by_role = [
        ~np.isnan(each) if role in ("lower", "upper") else np.isfinite(each)
        for role, each in columns.items()
    ]
    return np.logical_and.reduce(by_role)


def _text(index: tuple[int, ...]) -> str:
    return ",".join(map(str, index))


def _elements(frame: "DataFrame", name: str) -> _Columns:
    if name in frame and all(isinstance(each, tuple) for each in frame[name]):
        parts = itertools.zip_longest(*frame[name], fillvalue=np.nan)
        return {str(j): np.array(each, float) for j, each in enumerate(parts)}
    names = {(): name} if name in frame else elements_of(name, frame.columns)
    if not names:
        close = checks.nearest(name, {each.partition("[")[0] for each in frame})
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"The study has no result or setting {name!r}.{hint}")
    return {
        _text(at): checks.as_vector(frame[each], name).astype(float) for at, each in names.items()
    }


def _groups(frame: "DataFrame", settings: list[str]) -> dict[tuple[Any, ...], np.ndarray]:
    """The rows of each setting, in the study's order. A value that a setting lacks is None."""
    groups: dict[tuple[Any, ...], list[int]] = {}
    values = frame[settings].astype(object).where(frame[settings].notna(), None).to_numpy()
    for row, label in enumerate(map(tuple, values)):
        groups.setdefault(label, []).append(row)
    return {label: np.array(each) for label, each in groups.items()}


def _comparisons(
    groups: dict[tuple[Any, ...], np.ndarray], settings: list[str], versus: Any
) -> Iterator[tuple[tuple[Any, ...], np.ndarray, np.ndarray | None]]:
    """Each setting and its rows, with the rows of the setting that it is compared with."""
    if versus is None:
        yield from ((label, own, None) for label, own in groups.items())
        return
    if not isinstance(versus, Mapping) or len(versus) != 1 or not set(versus) <= set(settings):
        raise ValueError(
            f"versus must be a dict of one of {settings} and its value, not {versus!r}."
        )
    ((name, value),) = versus.items()
    at = settings.index(name)
    if not (others := [label for label in groups if label[at] != value]):
        raise ValueError(f"Every setting has {name} = {value!r}, so there is nothing to compare.")
    for label in others:
        if (reference := (*label[:at], value, *label[at + 1 :])) not in groups:
            wanted = dict(zip(settings, reference, strict=True))
            raise ValueError(f"The study has no setting {wanted} to compare with.")
        yield label, groups[label], groups[reference]


def _measures(columns: _Columns, tail: float, null: float) -> dict[str, _Measure]:
    estimate, truth, sd = map(columns.get, ("estimate", "truth", "sd"))
    lower, upper, found = columns.get("lower"), columns.get("upper"), {}
    if estimate is not None:
        # A truth that differs between replicates is no part of the estimate's spread.
        error = estimate if truth is None else estimate - truth
        bessel = len(error) / (len(error) - 1) if len(error) > 1 else np.nan
        found["empirical_se"] = _root_of_mean(bessel * (error - error.mean()) ** 2)
        if truth is not None:
            found |= {"bias": _mean(error), "rmse": _root_of_mean(error**2)}
        if sd is not None and lower is None:
            lower, upper = estimate + ndtri(tail) * sd, estimate - ndtri(tail) * sd
    if sd is not None:
        found["model_se"] = _root_of_mean(sd**2)
    if lower is not None and upper is not None:
        found |= {"width": _mean(upper - lower), "power": _mean((lower > null) | (upper < null))}
        if truth is not None:
            found["coverage"] = _mean((lower <= truth) & (truth <= upper))
    if "p_value" in columns:
        found["power"] = _mean(columns["p_value"] < 2 * tail)
    return {name: found[name] for name in MEASURES if name in found}


def _mean(values: np.ndarray) -> _Measure:
    return _Measure(values.mean(), values.astype(float))


def _root_of_mean(squares: np.ndarray) -> _Measure:
    root = np.sqrt(squares.mean())
    return _Measure(root, squares / (2 * root or 1))


def _entry(*sides: dict[str, _Measure]) -> dict[str, float]:
    """Each measure of the first side, less that of the second if there is one, and its error."""
    entry: dict[str, float] = {}
    for name in sides[0] if sides else ():
        (value, influences), *other = (each[name] for each in sides)
        # An interval without an end has a width, but no error of it.
        with np.errstate(invalid="ignore"):
            if other:
                value, influences = value - other[0].value, influences - other[0].influences
            count = len(influences)
            error = influences.std() / np.sqrt(count - 1) if count > 1 else np.nan
        entry |= {name: value, f"{name}_mcse": error}
    return entry
