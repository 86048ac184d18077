"""What many tests say together: false discovery rates, and estimates shrunk by empirical Bayes.

A response whose value is NaN takes no part, and gets NaN.
"""

import numpy as np

from sebr_jax.core import flow, special
from sebr_jax.core.batching import by_rows
from sebr_jax.core.scans import inverse_permutation, running_max
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.numerics import normal

_COMPONENTS = 20
"""The prior mixes this many normals. Over the usual range of a hundredfold,
neighbouring sds then differ by under a third."""
_LEAST_SD = 0.3
"""The narrowest normal's sd is this many typical standard errors; a narrower one cannot be told from zero."""
_NULL_ROWS = 10.0
"""The prior is fitted as if this many responses with no effect were added, which makes it err toward zero."""
_STEPS = 300
"""The EM algorithm takes this many steps. The weights may still drift then, but the posteriors hardly do."""
_STEPS_IN_RANK = 4096
"""The prior is fitted to at most this many responses, so its cost does not grow with the screen."""


def false_discovery_rates(p: Float[Array, " m"]) -> Float[Array, " m"]:
    """Benjamini and Hochberg's least rate at which each response is a discovery."""
    order, tested = xp.argsort(p), ~xp.isnan(p)
    rates = p[order] * tested.sum(dtype=p.dtype) / xp.arange(1, len(p) + 1, dtype=p.dtype)
    least = -running_max(-xp.where(tested[order], rates, 1)[::-1])[::-1]
    return xp.where(tested, least[inverse_permutation(order)], np.nan)


def shrunken(estimate: Float[Array, " m"], sd: Float[Array, " m"]) -> tuple[Array, Array]:
    """Each slope's posterior mean, and the chance that it is zero or has the other sign.

    The prior mixes zero with centred normals, by the weights that fit all responses best
    (Stephens, 2017, doi:10.1093/biostatistics/kxw041).
    """
    x, s, count = _representatives(estimate, sd)
    unit = xp.exp(count @ xp.log(s) / count.sum())
    widest = 2 * xp.maximum(xp.abs(x).max() / unit, 1)
    sds = _LEAST_SD * (widest / _LEAST_SD) ** xp.linspace(0, 1, _COMPONENTS, dtype=x.dtype)
    variances = xp.pad(sds**2, (1, 0))
    added = _NULL_ROWS * (variances == 0)

    def log_likelihood(x: Array, s: Array) -> Float[Array, "m components"]:
        total = variances + (s[:, None] / unit) ** 2
        return -((x[:, None] / unit) ** 2 / total + xp.log(total)) / 2

    likelihood = special.softmax(log_likelihood(x, s))

    def em_step(_: Array, weights: Array) -> Array:
        counts = weights * ((count / (likelihood @ weights)) @ likelihood) + added
        return counts / counts.sum()

    start = (1 / _COMPONENTS + added) / (1 + _NULL_ROWS)
    weights = flow.repeat(_STEPS, em_step, start.astype(x.dtype))

    def posterior(x: Array, s: Array) -> tuple[Array, Array]:
        chances = special.softmax(xp.log(weights) + log_likelihood(x, s))
        kept = variances / (variances + (s[:, None] / unit) ** 2)
        other_sign = normal.cdf(-xp.abs(x / s)[:, None] * xp.sqrt(kept[:, 1:]))
        false_sign = chances[:, 0] + (chances[:, 1:] * other_sign).sum(axis=1)
        return x * (chances * kept).sum(axis=1), false_sign

    return by_rows(posterior, (estimate, sd), _COMPONENTS)


def _representatives(estimate: Array, sd: Array) -> tuple[Array, Array, Array]:
    """All of the strongest responses and ever fewer of the rest, with the number that each stands for."""
    edges = np.unique(np.geomspace(1, len(sd) + 1, _STEPS_IN_RANK).round().astype(np.int32)) - 1
    chosen = xp.argsort(-xp.abs(estimate / sd))[(edges[:-1] + edges[1:]) // 2]
    x, s = estimate[chosen], sd[chosen]
    known = ~xp.isnan(x / s)
    return xp.where(known, x, 0), xp.where(known, s, 1), (known * np.diff(edges)).astype(x.dtype)
