"""A law of the noise plus an independent normal, as when a row's mean is itself uncertain."""

from collections.abc import Iterator

import numpy as np
from scipy.special import roots_hermitenorm

from sebr_jax.core import flow, special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import in_numpy, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.numerics.noise import NORMAL, SmoothNoise
from sebr_jax.transform.numerics.normal import Interval

_NODES = 12
"""One row's interval takes this many quadrature nodes.
Its score is then right to a few thousandths, even in a tail."""
_STEPS = 3
"""This many Newton steps, from where normal noise would put it,
bring the quadrature's centre within its reach."""
_MIXTURE_NODES = 5
"""A component of F_Z takes this many quadrature nodes; its errors average out over the rows."""
_MOSTLY_NORMAL = 0.65
"""If the normal part has more than this share of the variance, the quadrature runs over the noise,
which is then the narrower part."""


def _hermite(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Hermite's nodes for a standard normal, and their chances."""
    nodes, weights = roots_hermitenorm(count)
    return nodes.astype(dtype), (weights / weights.sum()).astype(dtype)


def blurred_interval(noise: SmoothNoise, a: Array, b: Array, share: Array) -> Interval:
    """Z given a < Z ≤ b in each row, where Z has variance 1 and a normal part has this share of it."""
    center, width = _normal_part(noise, a, b, share)
    x, chances = (each[:, None] for each in _hermite(_NODES, a.dtype))
    u = center + width * x
    log_weights = np.log(chances) + (x * x - u * u) / 2 + xp.log(width)
    over_normal = _mixed(noise, a, b, xp.sqrt(share) * u, xp.sqrt(1 - share), log_weights)

    def over_noise(a: Array, b: Array, share: Array) -> Array:
        nodes = in_numpy(noise.from_normal, x.astype(float)).astype(a.dtype) / noise.sd
        return _mixed(NORMAL, a, b, xp.sqrt(1 - share) * nodes, xp.sqrt(share), np.log(chances))

    found = flow.replace_rows(over_normal, share > _MOSTLY_NORMAL, over_noise, a, b, share)
    return Interval(a, b, *found.T)._replace(narrow=xp.zeros(a.shape, bool))


def _normal_part(noise: SmoothNoise, a: Array, b: Array, share: Array) -> tuple[Array, Array]:
    """The mode and the sd of the standardized normal part given the interval, by Newton's method."""
    sd, unit = xp.sqrt(share), noise.sd / xp.sqrt(1 - share)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        u = state[0]
        z = noise.interval(unit * (a - sd * u), unit * (b - sd * u))
        precision = 1 + share * unit * unit * (z.by_a + z.by_b)
        return u + (sd * unit * z.mean - u) / precision, precision**-0.5

    return flow.repeat(_STEPS, step, (sd * NORMAL.interval(a, b).mean, xp.ones_like(a)))


def _mixed(
    law: SmoothNoise,
    a: Array,
    b: Array,
    shifts: Float[Array, "nodes n"],
    sd: Array,
    log_weights: Array,
) -> Float[Array, "n 6"]:
    """The fields of the interval, after its ends, for a mixture of shifted copies of a law with this sd."""
    unit = law.sd / sd
    z = law.interval(unit * (a - shifts), unit * (b - shifts))
    terms = log_weights + z.log_mass
    largest = terms.max(axis=0)
    parts = xp.exp(terms - largest)
    total = parts.sum(axis=0)
    at_a, at_b, mean = ((parts * each).sum(axis=0) / total for each in (z.at_a, z.at_b, z.mean))
    # Moving an end also moves the chances of the copies.
    by_a = (parts * (z.by_a - (z.at_a - at_a) * (z.mean - mean))).sum(axis=0) / total
    by_b = (parts * (z.by_b + (z.at_b - at_b) * (z.mean - mean))).sum(axis=0) / total
    curvatures = (unit * unit * xp.maximum(each, 0) for each in (by_a, by_b))
    return xp.column_stack(
        [largest + xp.log(total), unit * at_a, unit * at_b, unit * mean, *curvatures]
    )


@record
class BlurredNoise(SmoothNoise):
    """ε + blur·N(0, 1), with the rows on the last axis. It has only what F_Z needs."""

    noise: SmoothNoise
    blur: Float[Array, " n"]

    @property
    def sd(self) -> float:  # type: ignore[override]
        """That of ε alone, which sets how fine a grid must be."""
        return self.noise.sd

    @property
    def peak(self) -> float:  # type: ignore[override]
        return self.noise.peak

    @property
    def reach(self) -> Array:  # type: ignore[override]
        return self.noise.reach + NORMAL.reach * self.blur

    def _copies(self, x: Array) -> Iterator[tuple[Array, np.ndarray]]:
        nodes, chances = _hermite(_MIXTURE_NODES, x.dtype)
        return ((x - node * self.blur, chance) for node, chance in zip(nodes, chances, strict=True))

    def tail(self, x: Array, upper: Array | bool) -> Array:
        return xp.stack(
            [chance * self.noise.tail(at, upper) for at, chance in self._copies(x)]
        ).sum(axis=0)

    def log_pdf(self, x: Array) -> Array:
        copies = self._copies(x)
        terms = [np.log(_MIXTURE_NODES * chance) + self.noise.log_pdf(at) for at, chance in copies]
        return special.log_mean_exp(xp.stack(terms), axis=0)
