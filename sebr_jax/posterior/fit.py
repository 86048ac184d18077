"""What every fit can do."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from sebr_jax.core import checks, devices
from sebr_jax.core.checks import Names
from sebr_jax.core.randomness import as_key
from sebr_jax.core.records import lazy, per_draw, record, static, unshared
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import is_traced, namespace, narrow, to_numpy
from sebr_jax.core.typing import Array, Bool, Data, Float, Seed
from sebr_jax.posterior import censored, means, predictive, quantiles
from sebr_jax.posterior.chains import chain_diagnostics
from sebr_jax.posterior.effect import Effect, effect
from sebr_jax.posterior.entry import given_entry
from sebr_jax.posterior.law import Law, Predictor
from sebr_jax.transform.curve.deferred import Deferred, built
from sebr_jax.transform.curve.transformation import Transformation
from sebr_jax.transform.curve.warped import y_type_of
from sebr_jax.transform.numerics.noise import Noise
from sebr_jax.transform.response.observations import Inputs
from sebr_jax.transform.response.y_type import YType

RowMethod = Callable[..., Array]
"""A row method maps a fit with one g, its law, the features and any other arrays by row to a
result with rows last."""


@record
class TransformationDraws:
    """Draws of an increasing transformation g."""

    _outlives_precision: ClassVar[bool] = True

    _transformation: Transformation | Deferred = lazy()
    _offset: Float[Array, " draws"] = per_draw()
    """g is stored for centred covariates, where it has most digits; this moves it to x = 0."""
    ok: Bool[Array, ""]
    """False when the input or the computation was invalid; all draws are then NaN."""

    @property
    def num_draws(self) -> int:
        """How many draws the fit holds."""
        return self._offset.shape[-1]

    def g(self, t: Data) -> Float[Array, "draws len"]:
        """Draws of the transformation. At an atom, the top of its jump.

        Args:
            t: Values of y, (len,).

        Returns:
            An array (draws, len).
        """
        t = self._values_of_y(t)
        transformation, offset, ok = self._in_use(self._g, self._offset, self.ok)
        return predictive.g(transformation, offset, ok, t)

    def g_inv(self, z: Data) -> Float[Array, "draws len"]:
        """Draws of the inverse of g.

        Args:
            z: Latent values, (len,), or (draws, len) for each draw's own.

        Returns:
            Values of y, (draws, len).
        """
        z = self._latent_values(z)
        transformation, offset, ok = self._in_use(self._g, self._offset, self.ok)
        return predictive.g_inv(transformation, offset, ok, z)

    @property
    def _g(self) -> Transformation:
        return built(self._transformation)

    @property
    def _y_type(self) -> YType | None:
        """What y was taken to be, with the `name` of its kind and the `step` of its grid."""
        return y_type_of(self._g)

    def _values_of_y(self, t: Data) -> Array:
        return self._cast(checks.as_vector(t, "t"), "t")

    def _latent_values(self, z: Data) -> Array:
        z = self._cast(checks.as_numbers(z, "z"), "z")
        if z.ndim > 2 or (z.ndim == 2 and len(z) not in (1, self.num_draws)):
            raise ValueError(f"z must have shape (len,) or ({self.num_draws}, len), not {z.shape}.")
        return z

    def _cast(self, values: Any, name: str) -> Any:
        self._require_usable()
        checks.require(values == values, values, name, "It must be a number.")
        with np.errstate(over="ignore"):
            return values.astype(jax.dtypes.canonicalize_dtype(self._offset.dtype))

    def _require_usable(self) -> None:
        if np.ndim(self.ok):
            raise ValueError(
                "This is a stack of fits. Call its methods under jax.vmap, as in "
                "jax.vmap(lambda fit, X: fit.mean(X))(fits, Xs), or take one out with "
                "jax.tree.map(lambda leaf: leaf[0], fits)."
            )
        if self._too_precise and self.ok:
            checks.warn_if_unrepresentable(self._g.typical_y(), checks.working_dtype())

    @property
    def _too_precise(self) -> bool:
        """Whether this is a float64 fit in use where JAX has only float32."""
        return self._offset.dtype.itemsize > checks.working_dtype().itemsize and not is_traced(self)

    def _in_use(self, *parts: Any) -> tuple[Any, ...]:
        """The parts in the precision that JAX has at present."""
        return narrow(parts, checks.working_dtype()) if self._too_precise else unshared(parts)


@record
class Posterior(TransformationDraws):
    """Draws from the posterior of a model g(y) = f(x) + noise, on the identified scale.

    An immutable pytree: it passes through `jax.jit` and `jax.vmap`, and so do its methods.
    """

    theta: Float[Array, "draws p"] = per_draw()
    """Slopes in the units of X, over the noise scale, without the intercept."""
    _predictor: Predictor
    _noise: Noise | None
    """None where the predictor gives each row and draw its own."""
    _reports: dict[str, Array]
    _proposal: Any
    """What importance resampling needs, in the models that allow it."""
    model: str = static()
    """The name of the sampler."""
    method: str = static()
    """"refined" or "paper"; for a baseline, "identity" or "box-cox"."""
    num_chains: int | None = static()
    """None where the draws are independent."""
    _names: Names = static()

    def predict(self, key: Seed, X_new: Data, *, entry: Data = None) -> Float[Array, "draws m"]:
        """Posterior predictive draws of y.

        Args:
            key: A JAX key of either kind, or an int.
            X_new: Covariates, (m, p).
            entry: Condition on y > entry, as on survival to that time. One value, or one for each row.

        Returns:
            An array (draws, m).
        """
        features = self._features(X_new)
        self._require_room(features.shape[0])
        keys = predictive.row_keys(as_key(key), features.shape[0])
        return self._run(lambda _, *rows: predictive.sample(*rows), features, entry, keys)

    def quantile(
        self, X_new: Data, q: Data, *, per_draw: bool = False, entry: Data = None
    ) -> Float[Array, "*draws q m"]:
        """Predictive quantiles.

        Args:
            X_new: Covariates, (m, p).
            q: Probabilities, strictly between 0 and 1.
            per_draw: Give posterior draws of the quantiles of y given x.
            entry: Condition on y > entry, as on survival to that time. One value, or one for each row.

        Returns:
            An array (len(q), m), or (draws, len(q), m).
        """
        q = checks.as_vector(q, "q")
        if not len(q):
            raise ValueError("q is empty; pass at least one probability.")
        checks.require(
            (q > 0) & (q < 1), q, "q", "Probabilities must lie strictly between 0 and 1."
        )
        levels = self._cast(q, "q")
        checks.require(levels < 1, q, "q", f"That is too close to 1 for {levels.dtype}.")
        features = self._features(X_new)
        each = self._each(per_draw, len(levels) * features.shape[0])
        least = 0 if each else quantiles.LEAST_LEVEL
        checks.require(levels > least, q, "q", "That is too close to 0 to be resolved.")

        def method(fit: Posterior, law: Law, features: Array) -> Array:
            values = quantiles.quantile(law, features, levels, per_draw=each)
            censored.warn_of_quantiles(fit._reports.get("seen_range"), values, each)
            return values

        return self._run(method, features, entry)

    def interval(
        self, X_new: Data, level: float = 0.9, *, entry: Data = None
    ) -> Float[Array, "2 m"]:
        """The central predictive interval.

        Args:
            X_new: Covariates, (m, p).
            level: The chance that the interval holds y.
            entry: Condition on y > entry, as on survival to that time. One value, or one for each row.

        Returns:
            Lower and upper ends, (2, m).
        """
        return self.quantile(X_new, checks.interval_ends(level), entry=entry)

    def mean(
        self, X_new: Data, *, per_draw: bool = False, entry: Data = None
    ) -> Float[Array, "*draws m"]:
        """The predictive mean of y.

        Args:
            X_new: Covariates, (m, p).
            per_draw: Give posterior draws of E[y | x], in place of their average.
            entry: Condition on y > entry, as on survival to that time. One value, or one for each row.

        Returns:
            An array (m,), or (draws, m).
        """
        return self._restricted_mean(X_new, np.inf, per_draw=per_draw, entry=entry)

    def _restricted_mean(
        self, X_new: Data, limit: Data, *, per_draw: bool = False, entry: Data = None
    ) -> Array:
        """E[min(Y, limit) | x], for one limit."""
        features, limit = self._features(X_new), checks.as_numbers(limit, "limit")
        if limit.ndim:
            raise ValueError(f"limit must be one number, but has shape {limit.shape}.")
        limit = self._cast(limit.reshape(1), "limit")[0]
        each = self._each(per_draw, features.shape[0])

        def method(fit: Posterior, law: Law, rows: Array) -> Array:
            fit._warn_of_tail(limit, lambda y: predictive.cdf(law, rows, fit._by_row(rows, y, "y")))
            return means.mean(law, rows, limit, per_draw=each)

        return self._run(method, features, entry)

    def _locations(self, X_new: Data) -> Float[Array, "draws m"]:
        """f(x), up to a constant in each draw."""
        return self._run(lambda _, *rows: predictive.locations(*rows), self._features(X_new), None)

    def _run(self, method: RowMethod, features: Array, entry: Data, *by_row: Array) -> Array:
        """method(fit, law, features, *by_row), where the law is given y > entry."""
        entry = None if entry is None else self._by_row(features, entry, "entry")
        return method(self, *given_entry(self._law, features, entry), *by_row)

    @property
    def _has_stated_prior(self) -> bool:
        return "prior_conflict" in self._reports

    def _warn_of_tail(self, limit: Any, cdf: Callable[[Any], Array]) -> None:
        """Warn if a mean up to this limit rests on a tail that censored rows did not reach."""
        seen = self._reports.get("seen_range")
        if seen is not None and not is_traced(seen, limit):
            seen, support = to_numpy((seen, self._g.support))  # type: ignore[attr-defined]
            censored.warn_of_mean(seen, support, limit, cdf)

    def cdf(
        self,
        X_new: Data,
        y: Data,
        *,
        strict: bool = False,
        per_draw: bool = False,
        entry: Data = None,
    ) -> Float[Array, "*draws m"]:
        """The predictive probability P(Y ≤ y | x).

        Args:
            X_new: Covariates, (m, p).
            y: One value for each row, or one for all.
            strict: Give P(Y < y | x).
            per_draw: Give posterior draws of the probability, in place of their average.
            entry: Condition on y > entry, as on survival to that time. One value, or one for each row.

        Returns:
            An array (m,), or (draws, m).
        """
        return self._cdf(X_new, y, strict=strict, per_draw=per_draw, entry=entry, warn=True)

    def _cdf(
        self,
        X_new: Data,
        y: Data,
        *,
        strict: bool = False,
        per_draw: bool = False,
        entry: Data = None,
        warn: bool = False,
    ) -> Array:
        """The same for a score or a check, which must reach every held-out row without a warning."""
        features, y = self._paired(X_new, y)
        strict = checks.as_flag(bool(strict) if isinstance(strict, int) else strict, "strict")
        each = self._each(per_draw, features.shape[0])

        def method(fit: Posterior, law: Law, features: Array, y: Array) -> Array:
            censored.warn_of_chances(fit._reports.get("seen_range") if warn else None, y)
            return predictive.cdf(law, features, y, strict=strict, per_draw=each)

        return self._run(method, features, entry, y)

    def log_prob(
        self,
        X_new: Data,
        y: Data,
        *,
        upper: Data = None,
        per_draw: bool = False,
        entry: Data = None,
    ) -> Float[Array, "*draws m"]:
        """The log predictive density of y; for an atom, a count or a rounded y, its log mass.

        Args:
            X_new: Covariates, (m, p).
            y: One value for each row, or one for all.
            upper: For censored rows, which get log P(y < Y ≤ upper | x) unless their ends are equal.
            per_draw: Give each draw's log likelihood, in place of the log of their mean likelihood.
            entry: Condition on y > entry, as on survival to that time. One value, or one for each row.

        Returns:
            An array (m,), or (draws, m).
        """
        checks.warn_if_shuffled(upper, y, "upper")
        features, y = self._paired(X_new, y)
        each = self._each(per_draw, features.shape[0])
        if upper is None:
            return self._run(
                lambda _, *rows: predictive.log_prob(*rows, per_draw=each), features, entry, y
            )
        upper = self._by_row(features, upper, "upper")
        censored.require_ordered(y, upper)
        return self._run(
            lambda _, *rows: censored.log_prob(*rows, per_draw=each), features, entry, y, upper
        )

    def effect(
        self,
        X: Data,
        y: Data,
        column: int | str,
        values: Data = None,
        *,
        of: Any = "mean",
        ratio: bool = False,
        weights: Data = None,
        sampling_weights: Data = None,
        cluster: Data = None,
        level: float = 0.95,
        robust: bool | None = None,
    ) -> Effect:
        """How y changes, on average over the rows, when a column goes from one value to another.

        It is the effect of a `Result`, for arrays. A fit keeps no data, so pass them as they were fitted.

        Args:
            X: The fitted covariates, (n, p). Only the one column is set, so no other may be made from it.
            y: The fitted response, (n,). The model's own answer does not read it, and takes any rows as X.
            column: The number of a column, or its name.
            values: The two values. By default the column's quartiles, or its ends if those are equal.
            of: "mean"; "median" or a probability; ("above", c); or ("restricted_mean", t).
            ratio: Divide the two averages, in place of subtracting them.
            weights: How many times each row counts, (n,).
            sampling_weights: A survey's weights, (n,).
            cluster: A label for each row, (n,).
            level: Of the central credible interval.
            robust: Correct the effect by the residuals, so that it survives a wrong model. By default
                that is done for all but a quantile, or a fit with `prior=`, which it would outweigh.
                False gives the model's own answer.

        Returns:
            An `Effect`, with `estimate`, `lower`, `upper`, `draws` and `arms`.
        """
        self._require_usable()
        inputs = Inputs({"X": X}, y, weights, cluster=cluster, sampling_weights=sampling_weights)
        return effect(self, inputs, column, values, of, ratio, level, robust)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What the sampler reports of itself; with chains, `ess` and `r_hat` of each slope."""
        if self.num_chains is None or is_traced(self.ok) or np.ndim(self.ok):
            return dict(self._reports)
        return self._reports | chain_diagnostics(self._by_chain(np.asarray(self.theta)))

    def _by_chain(self, draws: np.ndarray) -> np.ndarray:
        """Draws as (chains, steps, …). Those left over by an uneven division are dropped."""
        chains = min(self.num_chains or 1, len(draws))
        steps = len(draws) // chains
        return draws[: steps * chains].reshape(chains, steps, *draws.shape[1:])

    def __repr__(self) -> str:
        fields = f"model={self.model!r}, method={self.method!r}"
        return f"{type(self).__name__}({fields}, theta: {getattr(self.theta, 'shape', None)})"

    @property
    def _law(self) -> Law:
        return Law(*self._in_use(self._g, self._predictor, self._noise, self.ok))

    @property
    def _host_predictor(self) -> Any:
        """The predictor in NumPy, unless it is traced.

        A JAX leaf would round float64 input to its own precision, and under `jit` give a tracer.
        """
        self._require_usable()
        return (
            self._predictor if is_traced(self._predictor) else unshared(to_numpy(self._predictor))
        )

    @usual_promotion()
    def _features(self, X_new: Data) -> Array:
        return self._in_use(self._host_predictor.encode(self._new_rows(X_new)))[0]

    def _new_rows(self, X_new: Data) -> Any:
        X, names = checks.as_matrix(X_new, "X_new"), checks.column_names(X_new)
        if X.shape == (self._predictor.num_inputs, 1) and checks.as_numbers(X_new, "").ndim == 1:
            X = X.T  # one row; if it is a pandas Series, its labels name the columns
            is_series = len(X.T) > 1 and hasattr(X_new, "iloc")
            names = checks.column_names(X_new.to_frame().T) if is_series else None
        return self._in_fitted_order(X, names)

    def _in_fitted_order(self, X: Any, names: Names) -> Any:
        width = self._predictor.num_inputs
        if names and self._names and names != self._names:
            X = X[:, _matching_columns(names, self._names)]
        if X.shape[1] != width:
            raise ValueError(
                f"X_new has {X.shape[1]} columns, but the model was fitted to {width}. "
                "Pass the same columns, in the same order."
            )
        return X

    def _paired(self, X_new: Data, y: Data) -> tuple[Array, Array]:
        features = self._features(X_new)
        for part in X_new if isinstance(X_new, tuple) else [X_new]:
            checks.warn_if_shuffled(part, y, "X_new")
        return features, self._by_row(features, y, "y")

    def _by_row(self, features: Array, values: Data, name: str) -> Array:
        values = self._cast(checks.as_vector(values, name), name)
        if values.size == 1:
            values = namespace(values, features).broadcast_to(values, features.shape[:1])
        checks.require_same_rows(features, "X_new", values, name)
        return values

    def _each(self, per_draw: bool, num_values: int) -> bool:
        """Whether to keep so many values of every draw, for which there must be room."""
        if checks.as_flag(per_draw, "per_draw"):
            self._require_room(num_values)
        return bool(per_draw)

    def _require_room(self, num_rows: int) -> None:
        if jax.export.is_symbolic_dim(num_rows):
            return
        task = f"{self.num_draws:,} draws at {num_rows:,} rows"
        advice = "Pass fewer rows at a time, or use quantile, interval or mean, which stream."
        devices.require_memory(2 * self.num_draws * num_rows, self._offset.dtype, task, advice)


def _matching_columns(given: tuple[Any, ...], fitted: tuple[Any, ...]) -> list[int]:
    """Where each fitted column is: by name, or in its own place if either has none."""
    named = {j: pair for j, pair in enumerate(zip(given, fitted, strict=False)) if None not in pair}
    place = {name: j for j, (name, _) in named.items()}
    if len(given) != len(fitted) or (
        any(a != b for a, b in named.values())
        and sorted(place) != sorted(b for _, b in named.values())
    ):
        raise ValueError(
            f"X_new has the columns {list(given)}, but the fit has {list(fitted)}. "
            "Pass the same columns."
        )
    return [
        place[named[j][1]] if j in named and given[j] != fitted[j] else j
        for j in range(len(fitted))
    ]
