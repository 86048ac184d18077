"""A fit with its formula: frames in, frames and NumPy arrays out."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data, Seed
from sebr_jax.interop import registry
from sebr_jax.interop.extras import require

if TYPE_CHECKING:
    from pandas import DataFrame, Series

    from sebr_jax.frames.encoding import Encoding


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `sebr_jax.fit` returns."""

    posteriors: tuple[Any, ...]
    """One `Posterior`, or one for each τ in increasing order."""
    _encoding: "Encoding"
    _data: "DataFrame"
    num_dropped: int

    @property
    def posterior(self) -> Any:
        """The `Posterior`; with several τ, the one nearest the median."""
        return min(self.posteriors, key=lambda each: abs(getattr(each, "tau", 0.5) - 0.5))

    @property
    def formula(self) -> str:
        return self._encoding.formula

    @property
    def model(self) -> str:
        return self.posterior.model

    @property
    def num_rows(self) -> int:
        return len(self._data)

    @property
    def coefficient_names(self) -> list[str]:
        parts = self._encoding.covariates[self.model in registry.PROCESS_MODELS :]
        return [name for part in parts for name in part.names]

    @property
    def theta(self) -> np.ndarray:
        """Draws of the coefficients, (draws, coefficients)."""
        return self.posterior.theta

    def summary(self, level: float = 0.95) -> "DataFrame":
        """One row per coefficient: mean, sd, HPD interval, and the probability of being positive."""
        from sebr_jax.frames.summary import summarize

        return summarize(self, level)

    def predict(self, frame: Any, level: float = 0.9) -> "DataFrame":
        """The predictive `mean`, `median`, and central interval from `lower` to `upper`.

        Quantile regression adds a column such as `quantile_0.9` for each τ; these never cross.
        A row with a missing value gives NaN.
        """
        ends = checks.interval_ends(level)
        fits = self.posteriors if self.model in registry.QUANTILE_MODELS else ()

        def columns(X: np.ndarray) -> Any:
            fitted = [np.mean(each.tau_quantile(X), axis=0) for each in fits]
            quantiles = self.posterior.quantile(X, [0.5, *ends])
            return np.vstack([self.posterior.mean(X), quantiles, *np.sort(fitted, axis=0)])

        names = ["mean", "median", "lower", "upper", *(f"quantile_{each.tau:g}" for each in fits)]
        return self._table(frame, columns, names)

    def quantile(self, frame: Any, q: Data) -> "DataFrame":
        """Predictive quantiles, one column for each probability."""
        levels = checks.as_vector(q, "q").tolist()
        return self._table(frame, lambda X: self.posterior.quantile(X, levels), levels)

    def sample(self, frame: Any, seed: Seed = 0) -> np.ndarray:
        """Posterior predictive draws, (draws, rows)."""
        draws = range(self.posterior.num_draws)
        return self._table(frame, lambda X: self.posterior.predict(seed, X), draws).to_numpy().T

    def cdf(self, frame: Any) -> "Series":
        """The predictive CDF at each row's own response."""
        return self._table(frame, self.posterior.cdf, ["cdf"], with_response=True)["cdf"]

    def log_prob(self, frame: Any) -> "Series":
        """The log predictive density, or mass at an atom, of each row's own response."""
        return self._table(frame, self.posterior.log_prob, ["log_prob"], with_response=True)[
            "log_prob"
        ]

    def g(self, t: Data) -> np.ndarray:
        return registry.in_float64(self.posterior.g, t)

    def g_inv(self, z: Data) -> np.ndarray:
        return registry.in_float64(self.posterior.g_inv, z)

    def plot(self, kind: str = "transformation", **options: Any) -> Any:
        """Call the function of that name in `sebr_jax.plots`, and return its axes."""
        from sebr_jax.interop.plots import KINDS

        return KINDS[checks.as_choice(kind, "kind", list(KINDS))](self, **options)

    def to_arviz(self, seed: Seed = 0) -> Any:
        """The draws, predictive draws at the training rows, and the observed response."""
        from sebr_jax.interop.arviz import to_arviz

        return to_arviz(self, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its encoding and its training rows to one file; `sebr_jax.load` reads it."""
        from sebr_jax.interop.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _encode(self, frame: Any, with_response: bool) -> tuple[list[np.ndarray], np.ndarray, Any]:
        """X and perhaps y for the complete rows, which rows those are, and their index.

        Without a frame, the training rows.
        """
        from sebr_jax.frames.reading import as_frame

        groups = [self._encoding.covariates, *[[self._encoding.response]] * with_response]
        data, index = self._data, self._data.index
        if frame is not None:
            frame = as_frame(frame)
            data, index = (
                self._encoding.read(frame, [part for each in groups for part in each]),
                frame.index,
            )
        complete = data.notna().all(axis=1).to_numpy()
        if not complete.any():
            return [], complete, index
        return (
            [self._encoding.matrix(each, data[complete], index[complete]) for each in groups],
            complete,
            index,
        )

    def _table(
        self, frame: Any, member: Callable[..., Any], names: Any, with_response: bool = False
    ) -> "DataFrame":
        from sebr_jax.frames.reading import as_frame

        matrices, complete, index = self._encode(as_frame(frame), with_response)
        values = np.full((len(index), len(names)), np.nan)
        if matrices:
            values[complete] = np.atleast_2d(registry.in_float64(member, *matrices)).T
        return require("pandas", "formula").DataFrame(values, index, names)
