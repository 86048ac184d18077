"""Rank several results by their scores on the same folds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.extras import require
from sebr_jax.core.processes import workers
from sebr_jax.core.typing import Seed
from sebr_jax.frames.result import Result
from sebr_jax.frames.validation import held_out
from sebr_jax.frames.validation.refitting import require_options

if TYPE_CHECKING:
    from pandas import DataFrame


def compare(
    results: Mapping[Any, Result],
    folds: int = 10,
    *,
    groups: Any = None,
    level: float = 0.9,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> "DataFrame":
    """Cross-validate several fits of one response on the same folds, and rank them.

    Args:
        results: Two or more results of `fit` to the same rows, each under its name.
        folds: How many folds.
        groups: To hold out whole groups: a label for each fitted row, or a column of a formula.
            By default the clusters, if any result has them.
        level: Of the predictive intervals whose coverage is counted.
        seed: For the folds, and for the draws behind the CRPS.
        n_jobs: How many local processes share the folds.
            As in scikit-learn, -1 is one for each core. Results do not depend on it.

    Returns:
        A frame with a row for each result, the best first. It has `log_score` (higher is better)
        and `crps` (lower is better), each with its `_diff` from the first row and the `_se` of that
        paired difference, `coverage` and `concordance`. The rank is by log score; where those
        cannot be compared they are NaN, and the rank is by CRPS.

    Examples:
        >>> import sebr_jax as sj
        >>> data = sj.simulate(0, n=60, p=3, design="box-cox", n_test=5)
        >>> frame = {"cost": data.y, "age": data.X[:, 0], "dose": data.X[:, 1]}
        >>> results = {name: sj.fit(f"cost ~ {name}", frame) for name in ("age", "age + dose")}
        >>> sj.compare(results, folds=3).index.tolist()
        ['age + dose', 'age']
    """
    pd = require("pandas", "formula")
    from sebr_jax.frames.validation.cross_validation import cross_validate
    from sebr_jax.frames.validation.folds import Folds

    y = _shared_response(results)
    owners = [each for each in results.values() if isinstance(groups, str) and each._has(groups)]
    coarsest = min(
        results.values(), key=lambda each: each._clusters.count if each._clusters else np.inf
    )
    assigned = Folds.of([*owners, coarsest][0], folds, groups, seed)
    step = max(map(held_out.grid_step, results.values()))
    with workers(n_jobs) as executor:
        options: dict[str, Any] = {"level": level, "seed": seed, "step": step, "executor": executor}
        rows = {
            name: cross_validate(fit, assigned, **options).rows for name, fit in results.items()
        }
    log_score, crps, coverage, concordance = (
        np.array([each[score] for each in rows.values()])
        for score in ("log_score", "crps", "coverage", "concordance")
    )
    comparable = _are_comparable(results, y, step)
    log_score[:, np.isnan(log_score).any(axis=0) | (not comparable)] = np.nan

    def means(scores: np.ndarray) -> np.ndarray:
        return np.array([assigned.mean_and_error(each) for each in scores]).T

    order = np.lexsort([means(crps)[0], -np.nan_to_num(means(log_score)[0])])
    table = {}
    for name, scores in {"log_score": log_score, "crps": crps}.items():
        table[name] = means(scores)[0]
        with np.errstate(invalid="ignore"):
            table[f"{name}_diff"], table[f"{name}_se"] = means(scores - scores[order[0]])
    table |= {"coverage": means(coverage)[0], "concordance": means(concordance)[0]}
    return pd.DataFrame(table, list(results)).iloc[order]


def _are_comparable(results: Mapping[Any, Result], y: np.ndarray, step: float) -> bool:
    measures = {name: held_out.measure(each, y, step) for name, each in results.items()}
    if len(set(measures.values())) == 1:
        return True
    listed = "; ".join(f"{name!r} gives {measure}" for name, measure in measures.items())
    checks.warn(f"The log scores cannot be compared, so the rank is by CRPS: {listed}.")
    return False


def _shared_response(results: Any) -> np.ndarray:
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ValueError("Pass two or more results by name, as in compare({'a': a, 'b': b}).")
    for name, each in results.items():
        if not isinstance(each, Result):
            raise ValueError(f"{name!r} is a {type(each).__name__}, not a Result of sebr_jax.fit.")
        require_options(each)
    (first_name, first), *others = results.items()
    for name, each in others:
        if difference := _difference(first, each):
            raise ValueError(
                f"{first_name!r} and {name!r} cannot be compared: they differ in {difference}. Fit "
                "both to one response in one frame, without the rows that either would drop."
            )
    return first._training_y()


def _ends(result: Result) -> np.ndarray:
    y, upper = result._training_y(), result._training_upper()
    entry = result._encoding.entry(result._data, result._data.index)
    return np.stack(
        [each for each in (y, y if upper is None else upper, entry) if each is not None]
    )


def _difference(a: Result, b: Result) -> str | None:
    if a.num_rows != b.num_rows:
        return f"their rows ({a.num_rows:,} and {b.num_rows:,})"
    if a._levels != b._levels or not np.array_equal(_ends(a), _ends(b)):
        return f"the values of their responses ({a._response_name} and {b._response_name})"
    kinds = {each._weights.argument for each in (a, b) if each._weights}
    if len(kinds) > 1 or not np.array_equal(a._row_weights, b._row_weights):
        return "their weights"
    return None
