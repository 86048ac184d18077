"""The models as a scikit-learn regressor."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import _safe_indexing, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from sebr_jax.core.checks import as_count, warn, warn_if_shuffled
from sebr_jax.core.extras import require
from sebr_jax.core.tracing import in_float64
from sebr_jax.core.typing import Data
from sebr_jax.engine import registry
from sebr_jax.frames.design.redundancy import dependent_columns
from sebr_jax.frames.fitting.weighting import checked_weights
from sebr_jax.frames.syntax.roles import TERM_ARGUMENTS


def _seed(random_state: Any) -> int:
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _present_rows(X: Data, y: Data, sample_weight: Data) -> tuple[Data, Data, np.ndarray]:
    """The rows of positive weight. They are chosen before validation, as the others may hold NaN."""
    weights = checked_weights(sample_weight, "sample_weight")
    if weights.all():
        return X, y, weights
    check_consistent_length(X, y, weights)
    rows = np.flatnonzero(weights)
    return _safe_indexing(X, rows), _safe_indexing(y, rows), weights[rows]


class SeBRRegressor(RegressorMixin, BaseEstimator):
    """Semiparametric Bayesian regression, in float64.

    Args:
        model: The name of a sampler, such as "sblm", "sbqr" or "sbgp".
        num_draws: Posterior draws.
        method: "refined" or "paper".
        noise: For `sblm`, "normal", "logistic", "gumbel_min" or "gumbel_max".
        tau: The quantile, for quantile regression only.
        options: Any other options of the sampler.
        random_state: An int, a `RandomState`, or None for fresh randomness.

    Attributes:
        posterior_: The `Posterior`, fitted to the columns `columns_` of X.
        coef_: Posterior mean slopes on the latent scale; zero for a column that was left out, or
            that has no linear term.
    """

    def __init__(
        self,
        model: str = "sblm",
        *,
        num_draws: int = 1000,
        method: str = "refined",
        noise: str = "normal",
        tau: float = 0.5,
        options: dict[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.model = model
        self.num_draws = num_draws
        self.method = method
        self.noise = noise
        self.tau = tau
        self.options = options
        self.random_state = random_state

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> "SeBRRegressor":
        """Draw from the posterior.

        Args:
            X: Covariates, (n, p).
            y: The response, (n,).
            sample_weight: How many times each row counts, (n,). A row of weight 0 is absent.

        Returns:
            The estimator.
        """
        sampler = registry.lookup(self.model)
        options: dict[str, Any] = {"num_draws": self.num_draws}
        warn_if_shuffled(X, y, "X")
        if sample_weight is not None:
            warn_if_shuffled(sample_weight, y, "sample_weight")
            X, y, options["weights"] = _present_rows(X, y, sample_weight)
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=3)
        columns = self._kept_columns(X, sampler)
        if sampler.takes("method"):
            options["method"] = self.method
        if self.noise != "normal":
            options["noise"] = self.noise
        if sampler.traits.quantile:
            options["tau"] = self.tau
        self.posterior_ = in_float64(
            sampler.function,
            _seed(self.random_state),
            self._named(X) if self._has_terms() else X[:, columns],
            y,
            **options | (self.options or {}),
        )
        self.columns_, self.coef_ = columns, np.zeros(0 if sampler.traits.locations else X.shape[1])
        if sampler.traits.terms:
            columns = columns[list(self.posterior_._predictor.mean.linear)]
        if not sampler.traits.locations:
            self.coef_[columns] = self.posterior_.theta.mean(axis=0)
        return self

    def _has_terms(self) -> bool:
        return any(name in (self.options or {}) for name in (*TERM_ARGUMENTS, "spread", "prior"))

    def _named(self, X: np.ndarray) -> Any:
        """X with the names that validation took from it, by which terms may call its columns."""
        if not hasattr(self, "feature_names_in_"):
            return X
        return require("pandas", "formula").DataFrame(X, columns=self.feature_names_in_.tolist())

    def _kept_columns(self, X: np.ndarray, sampler: registry.Sampler) -> np.ndarray:
        every = np.arange(X.shape[1])
        # Terms name their columns by number, and leaving one out would renumber the rest.
        if self._has_terms():
            return every
        # Encoders and cross-validation produce constant and redundant columns.
        columns = np.flatnonzero(np.ptp(X, axis=0))
        if not sampler.traits.collinear:
            columns = columns[~dependent_columns(X, columns)[columns]]
        if len(columns) < len(every):
            names = getattr(self, "feature_names_in_", every)[np.setdiff1d(every, columns)].tolist()
            warn(
                f"The columns {names} are constant or collinear with earlier ones, and are left out."
            )
        return columns

    def _rows(self, X: Data) -> np.ndarray:
        check_is_fitted(self, "posterior_")
        return validate_data(self, X, dtype=np.float64, reset=False)[:, self.columns_]

    def predict(self, X: Data) -> np.ndarray:
        """The predictive mean; for quantile regression, the posterior mean of the τ-th quantile.

        Args:
            X: Covariates, (m, p).

        Returns:
            An array (m,).
        """
        rows = self._rows(X)
        if hasattr(self.posterior_, "tau"):
            return in_float64(self.posterior_.tau_quantile, rows).mean(axis=0)
        return in_float64(self.posterior_.mean, rows).copy()

    def predict_interval(self, X: Data, level: float = 0.9) -> np.ndarray:
        """The central predictive interval.

        Args:
            X: Covariates, (m, p).
            level: The chance that the interval holds y.

        Returns:
            Lower and upper ends, (m, 2).
        """
        rows = self._rows(X)
        return in_float64(self.posterior_.interval, rows, level).T.copy()

    def predict_quantiles(self, X: Data, quantiles: Data = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Predictive quantiles.

        Args:
            X: Covariates, (m, p).
            quantiles: Probabilities, strictly between 0 and 1.

        Returns:
            An array (m, len(quantiles)).
        """
        rows = self._rows(X)
        return in_float64(self.posterior_.quantile, rows, quantiles).T.copy()

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Posterior predictive draws.

        Args:
            X: Covariates, (m, p).
            n_samples: Draws for each row.
            random_state: An int, a `RandomState`, or None for fresh randomness.

        Returns:
            An array (m, n_samples).
        """
        rows, rng = self._rows(X), np.random.default_rng(_seed(random_state))
        seeds = rng.integers(
            2**31, size=-(-as_count(n_samples, "n_samples") // self.posterior_.num_draws)
        )
        draws = np.concatenate([in_float64(self.posterior_.predict, seed, rows) for seed in seeds])
        return draws[rng.permutation(len(draws))[:n_samples]].T
