"""What all responses of a screen share: the covariates, the weights, the clusters and the strata."""

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.columns import whiten
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, namespace, narrow
from sebr_jax.core.typing import Array, Bool, Data, Float, Int
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.response.clusters import numbered, read_labels, require_enough
from sebr_jax.transform.response.observations import Inputs, read_weights, warn_of_sampling_weights
from sebr_jax.transform.response.strata import read_strata, within_strata

MOST_CELLS = 24
"""A stratum is cut into at most this many cells.
Under normal noise, they lose half a percent of the information in the ranks."""


@record
class Design:
    basis: Float[Array, "p n"]
    """Uncorrelated columns of variance 1. Without the last q, they span those that are not tested."""
    to_units: Float[Array, "q q"]
    """Takes the last coefficients of the basis to the tested slopes, in the units of X."""
    weight: Float[Array, " n"]
    cluster: Int[Array, " n"] | None
    noise: SmoothNoise
    ok: Bool[Array, ""]
    stratum: Int[Array, " n"] | None
    num_strata: int = static()

    @property
    def num_cells(self) -> int:
        """Room for those of all strata."""
        return min(MOST_CELLS * self.num_strata, max(len(self.weight), MOST_CELLS))

    @property
    def num_columns(self) -> Array:
        """Without a column of ones, which the basis holds as zeros."""
        return self.basis.any(axis=1).sum(dtype=self.basis.dtype)


def read_design(
    X: Data, tested: list[int], inputs: Inputs, noise: SmoothNoise, dtype: np.dtype
) -> tuple[Design, Float[Array, "n q"]]:
    """The design, and its tested columns as they were given."""
    matrix, names = checks.as_rows(X, "X"), checks.column_names(X)
    weighting, ok = read_weights(X, matrix, inputs.weights, None, dtype)
    present, cluster = weighting.present, inputs.cluster
    checks.require_finite(matrix, "X", names, absent=~present)
    numpy = namespace(matrix, weighting)
    # An absent row may hold anything, so it is given the contents of one that is present.
    like = numpy.where(present, numpy.arange(len(matrix)), present.argmax())
    order = [j for j in range(matrix.shape[1]) if j not in tested] + tested
    matrix, q = numpy.asarray(matrix)[like][:, order], len(tested)
    labels = tuple(names[j] if names else j for j in order)
    columns, independent = whiten(matrix, weighting, dtype, labels)
    if not is_traced(columns) and not columns.active[-q:].all():
        constant = labels[len(order) - q + int(columns.active[-q:].argmin())]
        raise ValueError(f"Column {constant!r} of X is constant, so it has no slope to test.")
    codes, stratum, num_strata = None, None, 1
    if inputs.strata is not None:
        strata = read_strata(inputs.strata, inputs.num_strata, X, present)
        stratum, num_strata = (
            namespace(strata.codes, like).asarray(strata.codes)[like],
            len(strata.labels),
        )
        about = (matrix - columns.center[0] - columns.center[1]) * columns.active
        ok = ok & strata.ok & within_strata(about, weighting, stratum, num_strata, labels).ok
    elif inputs.num_strata is not None:
        raise ValueError("num_strata counts the labels of strata=, which was not given.")
    if cluster is not None:
        checks.warn_of_typos_in(cluster, "cluster")
        given = namespace(cluster, like).asarray(read_labels(cluster, X, present))[like]
        codes = numbered(given)
        ok = ok & require_enough(codes.max() + 1) & (given == given).all()
    elif not is_traced(weighting):
        warn_of_sampling_weights(np.asarray(weighting.weight[present]))
    assert columns.whitening is not None
    root = weighting.total**0.5
    design = Design(
        basis=root * columns.encode(matrix).T,
        to_units=root * columns.whitening[0, -q:, -q:] / columns.scale[-q:, None],
        weight=weighting.weight,
        cluster=codes,
        noise=noise,
        ok=ok & independent,
        stratum=stratum,
        num_strata=num_strata,
    )
    return narrow(design, dtype), matrix[:, -q:]


def tested_columns(test: Data, X: Data) -> list[int]:
    """The numbers of the columns that `test` names or numbers."""
    p, names = checks.as_rows(X, "X").shape[1], checks.column_names(X)
    listed = (
        [test] if is_traced(test) else np.array(range(p) if test is None else test, object).flat
    )
    tested = [checks.column_number(each, "test", names, p) for each in listed]
    if not tested or len(set(tested)) < len(tested):
        raise ValueError(f"test must list one or more distinct columns of X, not {test!r}.")
    return tested
