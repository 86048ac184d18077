"""A fit with its formula: frames in, frames and NumPy arrays out."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tracing import in_float64
from sebr_jax.core.typing import Data, Seed
from sebr_jax.frames.fitted import FrameFit
from sebr_jax.frames.levels import Levels, quantiles_of
from sebr_jax.interop import arviz, plots, storage
from sebr_jax.interop.extras import require

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclass(frozen=True, eq=False, repr=False)
class Result(FrameFit):
    """What `sebr_jax.fit` returns."""

    def summary(self, level: float = 0.95) -> "DataFrame":
        """One row per coefficient: mean, sd, HPD interval, and the probability of being positive."""
        from sebr_jax.frames.summary import summarize

        return summarize(self, level)

    def predict(self, frame: Any, level: float = 0.9) -> "DataFrame":
        """The predictive `mean`, `median`, and central interval from `lower` to `upper`.

        Quantile regression adds a column such as `quantile_0.9` for each τ; these never cross.
        A response with levels gives labels, adds the likeliest as `mode`, and has a `mean` only if
        they are numbers or truth values. A row with a missing value gives NaN.
        """
        q = [0.5, *checks.interval_ends(level)]
        names = ["median", "lower", "upper", *(f"quantile_{tau:g}" for tau in self._taus)]
        if self._levels:
            return self._predict_levels(frame, self._levels, q, names)

        def columns(X: np.ndarray) -> Any:
            quantiles = self.posterior.quantile(X, q)
            return np.vstack([self.posterior.mean(X), quantiles, *self._tau_quantiles(X, np.mean)])

        return self._table(frame, columns, ["mean", *names])

    def probabilities(self, frame: Any) -> "DataFrame":
        """The predictive chance of each level of an ordered or yes/no response, one column each."""
        if not self._levels:
            raise ValueError(
                f"The response {self._response_name} is a number, so it has no levels; use cdf or "
                "quantile. To fit its values as levels, make it an ordered categorical."
            )
        return self._table(frame, self._law().probabilities, self._levels.labels)

    def quantile(self, frame: Any, q: Data) -> "DataFrame":
        """Predictive quantiles, one column for each probability."""
        q = checks.as_vector(q, "q").tolist()
        return self._labelled(self._table(frame, lambda X: self._law().quantile(X, q), q))

    def sample(self, frame: Any, seed: Seed = 0) -> np.ndarray:
        """Posterior predictive draws, (draws, rows)."""
        draws = range(self.posterior.num_draws)
        table = self._table(frame, lambda X: self._law().predict(seed, X), draws)
        return self._decoded(table.to_numpy().T)

    def cdf(self, frame: Any) -> "Series":
        """The predictive CDF at each row's own response."""
        return self._table(frame, self._law().cdf, ["cdf"], with_response=True)["cdf"]

    def log_prob(self, frame: Any) -> "Series":
        """The log predictive density, or mass at an atom or level, of each row's own response."""
        table = self._table(frame, self._law().log_prob, ["log_prob"], with_response=True)
        return table["log_prob"]

    def g(self, t: Data) -> np.ndarray:
        """Draws of g at the values t, (draws, len). At a label, the threshold above its level."""
        if self._levels:
            from sebr_jax.frames.reading import as_category, as_frame

            labels = as_frame({"t": np.array(t, object).reshape(-1)})["t"]
            t = self._encoding.response_codes(as_category(labels))
        return in_float64(self._law().g, t)

    def g_inv(self, z: Data) -> np.ndarray:
        """The response at the latent values z, (draws, len)."""
        return self._decoded(in_float64(self._law().g_inv, z))

    def group_effects(self, factor: str | None = None, level: float = 0.95) -> "DataFrame":
        """The effect of each level of a grouping factor, on the latent scale.

        Args:
            factor: Its name in the formula, such as "clinic" or "school:class". It may be left out
                if there is only one.
            level: Of the highest posterior density intervals.

        Returns:
            `mean`, `sd`, `hpd_lower` and `hpd_upper` by level, and by effect if a level has several.
        """
        from sebr_jax.frames.additive_tables import group_effects

        return group_effects(self, factor, level)

    def plot(self, kind: str = "transformation", **options: Any) -> Any:
        """Call the function of that name in `sebr_jax.plots`, and return its axes."""
        return plots.KINDS[checks.as_choice(kind, "kind", list(plots.KINDS))](self, **options)

    def to_arviz(self, seed: Seed = 0) -> Any:
        """The draws, predictive draws at the training rows, and the observed response."""
        return arviz.to_arviz(self, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its encoding and its training rows to one file; `sebr_jax.load` reads it."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _tau_quantiles(self, X: np.ndarray, average: Callable[..., Any]) -> np.ndarray:
        """Each τ's fitted quantile, sorted so that they cannot cross; none for other models."""
        fits = self.posteriors if self._taus else ()
        return np.sort([average(np.asarray(each.tau_quantile(X)), axis=0) for each in fits], axis=0)

    def _predict_levels(self, frame: Any, levels: Levels, q: Data, names: list[str]) -> "DataFrame":
        law = self._law()
        values = np.array(
            levels.labels if levels.are_numbers else np.zeros(len(levels.labels)), float
        )

        def columns(X: np.ndarray) -> Any:
            chances = law.probabilities(X)
            mode = np.where(np.isnan(chances[-1]), np.nan, chances.argmax(axis=0))
            fitted = law.nearest(self._tau_quantiles(X, np.median))
            return np.vstack([values @ chances, mode, quantiles_of(chances, q), *fitted])

        table = self._table(frame, columns, ["mean", "mode", *names])
        labelled = self._labelled(table.drop(columns="mean"))
        if levels.are_numbers:
            labelled.insert(0, "mean", table["mean"].to_numpy())
        return labelled

    def _decoded(self, values: np.ndarray) -> np.ndarray:
        return self._levels.decode(values) if self._levels else values

    def _labelled(self, table: "DataFrame") -> "DataFrame":
        """A table of codes as categorical columns; one of numbers as it is."""
        if not self._levels:
            return table
        pd = require("pandas", "formula")
        dtype = pd.CategoricalDtype(self._levels.labels, ordered=self._levels.declared)
        codes = table.fillna(-1).to_numpy(int).T
        columns = dict(enumerate(pd.Categorical.from_codes(each, dtype=dtype) for each in codes))
        return pd.DataFrame(columns, table.index).set_axis(table.columns, axis=1)

    def _table(
        self, frame: Any, member: Callable[..., Any], names: Any, with_response: bool = False
    ) -> "DataFrame":
        rows = self._new_rows(frame, with_response)
        values = np.full((len(rows.index), len(names)), np.nan)
        if rows.complete.any():
            arguments = (rows.X, rows.y) if with_response else (rows.X,)
            values[rows.complete] = np.atleast_2d(in_float64(member, *arguments)).T
        return require("pandas", "formula").DataFrame(values, rows.index, names, copy=False)
