"""The location and the scale of z at new rows. An unseen level draws an effect of its own."""

from typing import Any, ClassVar

import numpy as np

from sebr_jax.core import flow, randomness, special
from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import namespace, xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.additive.curves import Curves
from sebr_jax.models.additive.grouping import Grouping
from sebr_jax.models.additive.sites import noise_sd


@record
class GroupDraws:
    grouping: Grouping
    key: Key
    """With its code, this fixes an unseen level's effects, so that all its rows share them."""
    effects: Float[Array, "draws levels effects"] = per_draw()
    root: Float[Array, "draws effects effects"] = per_draw()
    """Of their prior covariance. Both are for the standardized columns."""

    def locate(self, features: Float[Array, "m 1+effects"]) -> Float[Array, "m draws"]:
        level, values = xp.nan_to_num(features[:, 0]).astype(np.int32), features[:, 1:]
        own = xp.moveaxis(self.effects[:, xp.maximum(level, 0)], 0, -1)
        known = (own * values[:, :, None]).sum(axis=1)
        return flow.replace_rows(known, level < 0, self._unseen, level, values)

    def _unseen(self, level: Array, values: Float[Array, "m effects"]) -> Float[Array, "m draws"]:
        """Effects from the prior. Their normals are shuffled quantiles, which adds little noise."""
        count, q = self.root.shape[:2]
        u = randomness.uniform(randomness.keys_for(self.key, -level), (q, count), values.dtype)
        scores = special.ndtri((xp.arange(count, dtype=values.dtype) + 0.5) / count)
        normals = lookup(scores, xp.argsort(u, axis=-1, stable=True))
        loadings = values @ self.root.transpose(1, 2, 0).reshape(q, q * count)
        return (loadings.reshape(normals.shape) * normals).sum(axis=1)


@record
class AdditivePredictor:
    """Its features are the mean's columns, the spread's, and those of each grouping."""

    portable: ClassVar[bool] = True

    mean: Curves
    spread: Curves
    groups: tuple[GroupDraws, ...]
    coefficients: Float[Array, "draws mean"] = per_draw()
    delta: Float[Array, "draws spread"] = per_draw()
    num_inputs: int = static()

    @property
    def num_draws(self) -> int:
        return len(self.coefficients)

    @property
    def unit_scale(self) -> bool:
        return not self.spread.width

    def encode(self, X: Any) -> Array:
        parts = [self.mean.encode(X), self.spread.encode(X)]
        parts += [each.grouping.encode(X, None, self.delta.dtype) for each in self.groups]
        return namespace(parts).concatenate(parts, axis=1)

    def smooth_columns(self, X: Any) -> Array:
        if not self.mean.smooths:
            return X[:, :0]
        return namespace(self, X).asarray(self.mean.encode(X))[:, len(self.mean.linear) :]

    def smooth_precisions(self) -> Array:
        """Zero for each term's trends, and for its curved columns one over their mean square."""
        numpy, curves = namespace(self.coefficients), self.mean
        squares = (numpy.asarray(self.coefficients)[:, curves.num_straight :] ** 2).mean(axis=0)
        terms = numpy.split(squares, np.cumsum(curves.widths, dtype=int))[:-1]
        trends = np.zeros(curves.num_straight - len(curves.linear))
        return numpy.concatenate([trends, *(numpy.full(len(t), 1 / t.mean()) for t in terms)])

    def locate(self, features: Array) -> tuple[Array, Array]:
        first, start = self.mean.width, self.mean.width + self.spread.width
        loc, scale = features[:, :first] @ self.coefficients.T, xp.ones((), features.dtype)
        if not self.unit_scale:
            scale = noise_sd(features[:, first:start] @ self.delta.T)
        for group in self.groups:
            end = start + 1 + group.grouping.num_effects
            loc, start = loc + group.locate(features[:, start:end]), end
        return loc, scale
