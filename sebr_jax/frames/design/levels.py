"""A response that is one of a few ordered labels. The model is fitted to their codes, 0, 1, …"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data, Seed

_BESIDE = 1e-6
"""The cut beside a tied level lies this far from the level's code: clear of its atom,
and taking in next to nothing else."""


@dataclass(frozen=True)
class Levels:
    labels: list[Any]
    """The levels from least to greatest, with any that were declared but never seen."""
    counts: list[int]
    declared: bool
    """Whether the user gave the order. Two labels need none."""

    @property
    def seen(self) -> np.ndarray:
        return np.flatnonzero(self.counts)

    @property
    def are_numbers(self) -> bool:
        return not any(isinstance(label, str) for label in self.labels)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """The labels of an array of codes; NaN stays NaN."""
        missing = np.isnan(codes)
        table = np.array(self.labels, None if self.are_numbers and not missing.any() else object)
        labels = table[np.where(missing, 0, codes).astype(int)]
        if missing.any():
            labels[missing] = np.nan
        return labels


@dataclass(frozen=True)
class LevelLaw:
    """The methods of a fit, for the level in whose cell its prediction falls.

    A fit can put mass between two codes: everywhere if it has no atoms, and otherwise beside a level
    that occurs once. Every method cuts the line at the same places, so all describe one law on the codes.
    """

    posterior: Any
    levels: Levels

    @property
    def _cuts(self) -> np.ndarray:
        """The value of y that divides each seen level from the next."""
        seen = self.levels.seen
        lower, upper = seen[:-1], seen[1:]
        middle = (lower + upper) / 2
        if not has_atoms(self.posterior):
            return middle
        # A tied level has its whole share in its atom, so the gap belongs to a single neighbour.
        tied = np.array(self.levels.counts) > 1
        return np.select([tied[lower], tied[upper]], [lower + _BESIDE, upper - _BESIDE], middle)

    def nearest(self, y: Data) -> np.ndarray:
        """The code of the cell in which each value lies."""
        y = np.asarray(y)
        return np.where(np.isnan(y), np.nan, self.levels.seen[np.searchsorted(self._cuts, y)])

    def _cumulative(self, X: Data, per_draw: bool = False) -> np.ndarray:
        """P(Y < level) for each level, and then 1: (levels + 1, rows), or (levels + 1, draws, rows)."""
        at_cuts = np.array([self.posterior.cdf(X, cut, per_draw=per_draw) for cut in self._cuts])
        table = np.zeros((len(self.levels.labels) + 1, *at_cuts.shape[1:]))
        table[self.levels.seen[:-1] + 1] = at_cuts
        table[self.levels.seen[-1] + 1] = 1
        return np.maximum.accumulate(table, axis=0)

    def probabilities(self, X: Data, *, per_draw: bool = False) -> np.ndarray:
        """The chance of each level, (levels, rows), or (draws, levels, rows)."""
        return np.moveaxis(np.diff(self._cumulative(X, per_draw), axis=0), 0, -2)

    def expected(self, X: Data, values: np.ndarray) -> np.ndarray:
        """Draws of the mean of the values that the levels are given, (draws, rows)."""
        values = values[self.levels.seen]
        total = np.full((self.posterior.num_draws, len(X)), values[-1])
        for cut, rise in zip(self._cuts, np.diff(values), strict=True):
            if rise:
                total -= rise * np.asarray(self.posterior.cdf(X, cut, per_draw=True))
        return total

    def quantile(self, X: Data, q: Data, *, per_draw: bool = False) -> np.ndarray:
        if per_draw:
            return self.nearest(self.posterior.quantile(X, q, per_draw=True))
        return quantiles_of(self.probabilities(X), q)

    def cdf(
        self, X: Data, y: np.ndarray, *, strict: bool = False, per_draw: bool = False
    ) -> np.ndarray:
        if per_draw:
            num_below = np.searchsorted(self.levels.seen, y, side="left" if strict else "right")
            cuts = self._cuts[np.clip(num_below - 1, 0, len(self._cuts) - 1)]
            inner = np.asarray(self.posterior.cdf(X, cuts, per_draw=True))
            return np.select([num_below == 0, num_below > len(self._cuts)], [0, 1], inner)
        return _at_codes(self._cumulative(X), y if strict else y + 1)

    _cdf = cdf

    def log_prob(self, X: Data, y: np.ndarray, *, per_draw: bool = False) -> np.ndarray:
        with np.errstate(divide="ignore"):
            if per_draw:
                below = self.cdf(X, y, strict=True, per_draw=True)
                return np.log(np.maximum(self.cdf(X, y, per_draw=True) - below, 0))
            return np.log(_at_codes(self.probabilities(X), y))

    def predict(self, key: Seed, X: Data) -> np.ndarray:
        return self.nearest(self.posterior.predict(key, X))

    def g(self, codes: np.ndarray) -> np.ndarray:
        """The latent threshold between each level and the next; infinite above the last."""
        at_cuts = np.asarray(self.posterior.g(self._cuts))
        thresholds = np.pad(at_cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        return thresholds[:, np.searchsorted(self.levels.seen, codes, side="right")]

    def g_inv(self, z: Data) -> np.ndarray:
        return self.nearest(self.posterior.g_inv(z))


class ValueLaw(LevelLaw):
    """For the chances of a number that was fitted as it stands, and takes only the values seen."""

    @classmethod
    def of(cls, posterior: Any, y: np.ndarray) -> "ValueLaw":
        values, counts = np.unique(y, return_counts=True)
        labels = [int(each) if each.is_integer() else each for each in values.tolist()]
        return cls(posterior, Levels(labels, counts.tolist(), declared=False))

    @property
    def _cuts(self) -> np.ndarray:
        values = np.array(self.levels.labels, float)
        return values[:-1] + np.diff(values) / 2


def quantiles_of(probabilities: np.ndarray, q: Data) -> np.ndarray:
    """The least code at which the chances, (levels, rows), add up to each q."""
    q = checks.as_vector(q, "q")
    checks.require((q > 0) & (q < 1), q, "q", "Probabilities must lie strictly between 0 and 1.")
    cumulative = probabilities.cumsum(axis=0)
    codes = np.array([(cumulative < each * cumulative[-1]).sum(axis=0) for each in q])
    return np.where(np.isnan(cumulative[-1]), np.nan, codes)


def support_of(posterior: Any) -> np.ndarray | None:
    """The bounds of the predictions, where g is learned; a baseline has none."""
    return getattr(posterior._g, "support", None)


def has_atoms(posterior: Any) -> bool:
    """Whether the fit gives tied rows an interval of the latent scale, and not one point."""
    return support_of(posterior) is not None and posterior.method == "refined"


def _at_codes(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return table[codes.astype(int), np.arange(table.shape[1])]
