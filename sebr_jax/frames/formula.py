"""Fit any model from a formula and a data frame."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from sebr_jax.core.extras import require
from sebr_jax.core.typing import Seed
from sebr_jax.engine import registry
from sebr_jax.frames.fitting.problem import (
    FIT_ARGUMENTS,
    Problem,
    check_parts,
    plain_options,
    plain_seed,
)
from sebr_jax.frames.fitting.weighting import present_rows
from sebr_jax.frames.groups.grouped import GroupedResult
from sebr_jax.frames.result import Result
from sebr_jax.frames.syntax import additive_syntax
from sebr_jax.frames.syntax.roles import TERM_ARGUMENTS


class _Unchosen(str):
    """The default model, which gives way if the formula's terms need another."""


_DEFAULT_MODEL = _Unchosen("sblm")


@overload
def fit(
    formula: str,
    frame: Any,
    model: str = ...,
    seed: Seed = ...,
    *,
    by: None = ...,
    **options: Any,
) -> Result: ...


@overload
def fit(
    formula: str,
    frame: Any,
    model: str = ...,
    seed: Seed = ...,
    *,
    by: str | Sequence[str],
    **options: Any,
) -> GroupedResult: ...


def fit(
    formula: str,
    frame: Any,
    model: str = _DEFAULT_MODEL,
    seed: Seed = 0,
    *,
    spread: str | None = None,
    weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    by: str | Sequence[str] | None = None,
    executor: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result | GroupedResult:
    """Fit a model to a pandas or Polars frame, in float64.

    Args:
        formula: Such as "wage ~ age + C(sector)", "y ~ ." or "y ~ 1". For `sbgp` the right side gives the
            locations, and after a bar a linear mean: "y ~ east + north | depth". The response
            may be a number, an ordered category, two labels, or a comparison such as I(y > 0).
            Smooth terms are written s(x), and group effects (1 | g) or (1 + x | g). With
            strata(g), each stratum has its own transformation. A censored response is written
            Surv(time, event), Surv(start, stop, event) or Between(lower, upper).
        frame: A data frame, or a dict of columns.
        model: The name of a sampler, or of a baseline. By default `sblm`, or `sbam` where there
            are smooth terms, group effects or a spread.
        seed: A JAX key of either kind, or an int.
        spread: The terms of the log of the noise sd, such as "treated + s(age)".
        weights: How many times each row counts, as a column's name or an array. A row of weight
            0 is absent, whatever it holds.
        sampling_weights: A survey's weights, whose scale does not matter, given in the same way.
        cluster: A column's name, or a label for each row. Rows that share a label may depend on
            each other in any way. For refined `sblm` and `sbqr`.
        by: One or more columns. Each group of rows that share their values gets its own fit.
        executor: With `by`, a Dask `distributed.Client`, whose workers then fit the groups.
        n_jobs: With `by`, how many local processes fit the groups.
            As in scikit-learn, -1 is one for each core. Results do not depend on it.
        progress: Show a progress bar. By default only a fit with `by` does.
        **options: The sampler's own, such as `noise="logistic"` for odds ratios. The keys of
            `prior` are names of coefficients, terms or grouping factors. For quantile
            regression, `tau` may list several levels.

    Returns:
        A `Result`, or with `by` a `GroupedResult`.

    Examples:
        >>> import sebr_jax as sj
        >>> data = sj.simulate(0, n=60, p=3, design="box-cox", n_test=5)
        >>> frame = {"cost": data.y, "age": data.X[:, 0], "dose": data.X[:, 1]}
        >>> result = sj.fit("cost ~ age + dose", frame)
        >>> result.summary().index.tolist()
        ['age', 'dose']
        >>> result.predict({"age": [0.0], "dose": [1.0]}).columns.tolist()
        ['mean', 'median', 'lower', 'upper']
    """
    require("pandas", "formula")
    require("formulaic", "formula")
    from sebr_jax.frames.columns import reading
    from sebr_jax.frames.design import learning
    from sebr_jax.frames.fitting.clustering import clusters_of
    from sebr_jax.frames.groups.grouping import fit_groups

    formula = additive_syntax.with_spread(formula, spread)
    sampler = _chosen(model, formula, options)
    options, seed = plain_options(sampler, options), plain_seed(seed)
    frame = reading.as_frame(frame)
    present, row_weights = present_rows(frame, sampler, weights, sampling_weights)
    clusters = None if cluster is None else clusters_of(frame, sampler, cluster, present)
    frame = frame if present.all() else frame[present]
    reserved = tuple(each.column for each in (row_weights, clusters) if each and each.column)
    if by is not None:
        return fit_groups(
            formula,
            frame,
            by,
            sampler=sampler,
            options=options,
            seed=seed,
            weights=row_weights,
            clusters=clusters,
            reserved=reserved,
            executor=executor,
            n_jobs=n_jobs,
            progress=True if progress is None else progress,
        )
    if executor is not None or n_jobs is not None:
        name = "n_jobs" if executor is None else "executor"
        raise ValueError(f"{name} shares groups among workers, so it needs by=.")
    usable = np.flatnonzero(clusters.codes >= 0) if clusters else slice(None)
    encoding, data, rows, complete = learning.learn(formula, frame.iloc[usable], reserved)
    kept = np.arange(len(frame))[usable][complete]
    design = encoding.design(data, rows)
    check_parts(design, sampler)
    problem = Problem(
        **design._asdict(),
        weights=row_weights.of(kept) if row_weights else None,
        clusters=clusters.of(kept) if clusters else None,
        num_dropped=len(frame) - len(data),
        model=sampler.name,
        options=options,
        seed=seed,
    )
    shown = options if progress is None else options | {"progress": progress}
    return problem.result(problem._replace(options=shown).solve(), Result)


def _chosen(model: str, formula: str, options: dict[str, Any]) -> registry.Sampler:
    sampler = registry.lookup(model)
    if additive_syntax.is_additive(formula) and not sampler.traits.terms:
        able = registry.names_of(lambda each: each.traits.terms)[0]
        if not isinstance(model, _Unchosen):
            raise ValueError(
                f"{model} cannot take smooth terms, group effects or a spread, as {formula!r} has. "
                f"Use model={able!r}, or leave model out."
            )
        sampler = registry.lookup(able)
        try:
            options = sampler.without_lacking(options)
            sampler.require_known(options, also=FIT_ARGUMENTS)
        except ValueError as error:
            raise ValueError(f"The terms of {formula!r} need {able}, and {error}") from None
    if sampler.traits.terms and (given := [name for name in TERM_ARGUMENTS if name in options]):
        raise ValueError(f"{given[0]}= is for arrays. In a formula, write s(x) or (1 | g).")
    return sampler
