"""The result of a screen: p-values and intervals from each response's evidence."""

import math

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.screening.evidence import Cause, Evidence
from sebr_jax.screening.multiplicity import false_discovery_rates, shrunken

_LEAST_ROOT = 0.1
"""Wald's statistic and the root of the deviance are taken to be at least this.
Below it, their ratio is mostly the tolerance of the search."""


@record
class Screen:
    """One entry for each response. For a list of tested columns, slopes have a last axis for those.

    A response that is not `ok` has NaN for every result, and takes no part in `fdr` or the shrinkage.
    """

    estimate: Float[Array, "m ..."]
    """The slope at the posterior mode, on the scale of `sblm`'s `theta`."""
    sd: Float[Array, "m ..."]
    """Its posterior sd; with clusters, its standard error."""
    lower: Float[Array, "m ..."]
    """The lower end of its interval. For one column, the interval holds 0 unless the test rejects."""
    upper: Float[Array, "m ..."]
    """The upper end."""
    p_value: Float[Array, " m"]
    """Of the hypothesis that all tested slopes are zero, from the deviance."""
    log_p_value: Float[Array, " m"]
    """Its natural logarithm, which still orders the responses where `p_value` underflows."""
    fdr: Float[Array, " m"]
    """The least false discovery rate at which the response is selected, by Benjamini and Hochberg."""
    shrunk: Float[Array, "m ..."]
    """The slope's posterior mean, under a prior that is fitted to all responses."""
    false_sign_rate: Float[Array, "m ..."]
    """The chance under that prior that the slope is zero, or has the other sign."""
    num_rows: Float[Array, " m"]
    """The total weight of the rows in which the response is not missing."""
    _cause: Int[Array, " m"]

    @property
    def ok(self) -> Bool[Array, " m"]:
        """Whether nothing is wrong with the response."""
        return self._cause == int(Cause.NONE)

    @property
    def failure(self) -> np.ndarray:
        """The cause as text, such as "constant" or "separated", and "" where the response is `ok`."""
        words = [each.name.lower().replace("_", " ") if each else "" for each in Cause]
        return np.array(words, object)[np.asarray(self._cause)]

    def __repr__(self) -> str:
        return f"Screen(estimate: {getattr(self.estimate, 'shape', None)})"


@on_host_if_concrete
def tabulated(found: Evidence, tail: Array, *, keep_separated: bool, one_column: bool) -> Screen:
    """`tail` is the chance that lies beyond each end of an interval."""
    q, separated = found.estimate.shape[1], found.cause == int(Cause.SEPARATED)
    shown = (found.cause == int(Cause.NONE)) | (separated & keep_separated)
    # A separated response lies at the edge of its law, where the tail is the likelihood ratio itself.
    edge = xp.log(xp.maximum(found.statistic * (np.pi / 2), 1))
    statistic = xp.where(shown, found.statistic - separated * edge, np.nan)
    estimate, sd = (xp.where(shown[:, None], each, np.nan) for each in (found.estimate, found.sd))
    z = -special.ndtri(tail.astype(sd.dtype))
    inward = outward = sd * _t_quantile(z, found.freedom)[:, None]
    as_tested = sd * (inward / (z * sd))
    if q == 1:
        inward, outward, as_tested = _as_the_test(
            estimate, as_tested, xp.sqrt(statistic)[:, None], z
        )
    columns = [shrunken(estimate[:, j], as_tested[:, j]) for j in range(q)]
    shrunk, false_sign_rate = (xp.stack(each, axis=1) for each in zip(*columns, strict=True))
    lower = estimate - xp.where(estimate > 0, inward, outward)
    upper = estimate + xp.where(estimate > 0, outward, inward)
    by_column = estimate, sd, lower, upper, shrunk, false_sign_rate
    slopes = [each[:, 0] if one_column else each for each in by_column]
    log_p = log_chi_square_tail(statistic, q)
    tests = xp.exp(log_p), log_p, false_discovery_rates(xp.exp(log_p))
    return Screen(*slopes[:4], *tests, *slopes[4:], found.num_rows, found.cause)  # type: ignore[call-arg]


def _as_the_test(estimate: Array, sd: Array, root: Array, z: Array) -> tuple[Array, Array, Array]:
    """The interval's arms toward and away from zero, and the sd under which Wald's test is this one.

    The signed root of the deviance is known at the mode, where its slope is 1/sd, and at zero. So
    the arms bend from the one toward the other, and the inner one ends at zero if `root` is z.
    """
    wald, root = (xp.maximum(each, _LEAST_ROOT) for each in (xp.abs(estimate) / sd, root))
    share = xp.minimum(z / root, root / z)
    bend = ((1 - share) * xp.where(root < z, xp.minimum(wald, z), wald) + share * root) / wald
    return z * sd / bend, z * sd * xp.maximum(bend, 1), sd * wald / root


def _t_quantile(z: Array, freedom: Array) -> Array:
    """Student's quantile at the normal score z: 1% too large at five degrees of freedom, and more below."""
    finite = xp.where(xp.isinf(freedom), 1, xp.maximum(freedom, 1))
    return xp.where(xp.isinf(freedom), z, xp.sqrt(finite * xp.expm1(z * z / (finite - 1 / 2))))


def log_chi_square_tail(x: Array, q: int) -> Array:
    """log P(χ² > x), from the finite sum that a whole number q of degrees of freedom has."""
    half = xp.maximum(x / 2, np.finfo(x.dtype).tiny)
    total = math.log(2) + special.log_ndtr(-xp.sqrt(x)) if q % 2 else -half
    for twice in range(2 - q % 2, q - 1, 2):
        total = xp.logaddexp(total, twice / 2 * xp.log(half) - half - math.lgamma(twice / 2 + 1))
    return xp.minimum(total, 0)
