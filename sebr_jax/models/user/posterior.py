"""The fit of a user's model, whose predictions run that model on new rows."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import compiled, is_traced, namespace, narrow
from sebr_jax.core.typing import Array, Bool, Data, Float, Tree
from sebr_jax.models.user.covariates import require_codes, require_resolved
from sebr_jax.models.user.program import Program
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.mixture.distribution_noise import DistributionNoise
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.numerics.noise import Noise

_ROUNDING = 1e-3
"""Two runs of one model on one row must agree to this, in units of the noise and of their own size."""
_PROBED = 1.5
"""Two laws with the same location and scale are compared by their density at this ε."""


def signature(law: LocationScale) -> Float[Array, "m 3"]:
    """Numbers that tell one law of each row from another."""
    shape = law.noise.log_pdf(jnp.full_like(law.loc, _PROBED))
    return jnp.stack([law.loc / law.scale, jnp.log(law.scale), shape], axis=1)


def agree(first: Array, second: Array) -> Bool[Array, ""]:
    return jnp.allclose(first, second, rtol=_ROUNDING, atol=_ROUNDING)


@record
class NoiseOfDraws:
    """A law of ε for each draw. Its methods take arrays that broadcast to (m, draws)."""

    noise: DistributionNoise
    """Every leaf has a first axis for the draws."""

    def _each(self, method: Callable[..., Array], *arrays: Array) -> Array:
        shape = jnp.broadcast_shapes((1, len(self.noise.loc)), *map(jnp.shape, arrays))
        columns = (jnp.broadcast_to(each, shape) for each in arrays)
        return jax.vmap(method, (0, *[1] * len(arrays)), 1)(self.noise, *columns)

    def tail(self, x: Array, upper: Array) -> Array:
        return self._each(DistributionNoise.tail, x, upper)

    def log_tail(self, x: Array, upper: Array) -> Array:
        return self._each(DistributionNoise.log_tail, x, upper)

    def log_pdf(self, x: Array) -> Array:
        return self._each(DistributionNoise.log_pdf, x)

    def from_uniform(self, u: Array) -> Array:
        return self._each(DistributionNoise.from_uniform, u)

    def from_normal(self, x: Array) -> Array:
        return self._each(DistributionNoise.from_normal, x)


@record
class UserPredictor:
    """The model's law of z, less each draw's centre and over its unit."""

    portable: ClassVar[bool] = False
    unit_scale: ClassVar[bool] = False

    values: dict[str, Array] = per_draw()
    center: Float[Array, " draws"] = per_draw()
    unit: Float[Array, " draws"] = per_draw()
    params: dict[str, Tree]
    by_row: Bool[Array, ""]
    """Whether the law of a row depends on no other row, which a prediction assumes."""
    probe: tuple[dict[str, Array], Float[Array, "few width"], Float[Array, "few 3"]]
    """A draw, a few rows and their signature, by which to know the model again."""
    program: Program = static()

    @property
    def num_draws(self) -> int:
        return len(self.center)

    @property
    def num_inputs(self) -> int:
        return self.program.covariates.width

    def encode(self, X: Array) -> Array:
        if not is_traced(self.by_row) and not self.by_row:
            raise ValueError(
                "This fit cannot predict, since the model's law for a row depends on the other rows of "
                "X or on their number. Centre and scale X outside the model, and index a state or an "
                "effect by a column of X, as in level[X['time']]."
            )
        if not is_traced(self) and np.isfinite(self.center).all() and not _as_it_is_now(self):
            raise ValueError(
                "The model has changed since the fit: it reads a variable that now has another value. "
                "Restore that value, or fit again."
            )
        features = X.astype(self.center.dtype)
        self.program.require_indices(self.probe[0] | self.params, features, "X_new")
        return features

    def locate(self, features: Array) -> tuple[Array, Array]:
        law = self._laws(features)
        loc = jnp.where(self.by_row, (law.loc.T - self.center) / self.unit, np.nan)
        return loc, law.scale.T / self.unit

    def noise(self, features: Array) -> Noise:
        noise = self._laws(features).noise
        return NoiseOfDraws(noise) if isinstance(noise, DistributionNoise) else noise

    def _laws(self, features: Array) -> LocationScale:
        def one(values: dict[str, Array]) -> LocationScale:
            return self.program.given(values | self.params, features)[0]

        return jax.vmap(one, axis_size=self.num_draws)(self.values)


@compiled
def _has_its_signature(predictor: UserPredictor) -> Bool[Array, ""]:
    values, X, expected = predictor.probe
    return agree(signature(predictor.program.given(values | predictor.params, X)[0]), expected)


def _as_it_is_now(predictor: UserPredictor) -> UserPredictor | None:
    """With the present trace of its function; None if that is not the function that was fitted."""
    dtype, before = checks.working_dtype(predictor.center), predictor.program
    require_resolved(predictor.probe[1], dtype, "X")
    program, sites = before.retraced(dtype)
    if program == before:
        return predictor
    now = dataclasses.replace(predictor, program=program)
    shapes = {name: each.shape[1:] for name, each in predictor.values.items()}
    if sites.latent != shapes or program.link != before.link:
        return None
    # The answer is needed now, even inside a caller's trace.
    with jax.core.eval_context():
        return now if _has_its_signature(narrow(now, dtype)) else None


@record
class NumPyroPosterior(Posterior):
    """A fit of a user's model. `theta` holds its sample sites side by side, in order of name."""

    samples: dict[str, Array] = per_draw()
    """The draws of each sample and deterministic site, with the draws on the first axis."""

    @usual_promotion()
    def g(self, t: Data) -> Float[Array, "draws len"]:
        """Draws of the transformation, on the scale of the model's z. At an atom, the top of its jump.

        Args:
            t: Values of y, (len,).

        Returns:
            An array (draws, len).
        """
        identified = super().g(t)
        return self._user.program.link.onto(identified * self._unit)

    @usual_promotion()
    def g_inv(self, z: Data) -> Float[Array, "draws len"]:
        """Draws of the inverse of g.

        Args:
            z: Values on the scale of the model's z, (len,), or (draws, len) for each draw's own.

        Returns:
            Values of y, (draws, len).
        """
        z = self._latent_values(z)
        return super().g_inv(self._user.program.link.back(jnp.atleast_2d(z)) / self._unit)

    @property
    def _user(self) -> UserPredictor:
        assert isinstance(self._predictor, UserPredictor)
        return self._predictor

    @property
    def _unit(self) -> Float[Array, "draws 1"]:
        return self._in_use(self._user.unit)[0][:, None]

    @property
    def _parameter_names(self) -> list[str]:
        """Of the columns of `theta`."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name, values in sorted(self._user.values.items())
            for index in np.ndindex(values.shape[1:])
        ]

    def _new_rows(self, X_new: Data) -> Data:
        covariates = self._user.program.covariates
        is_matrix = len(getattr(X_new, "shape", ())) == 2 and not hasattr(X_new, "columns")
        if (covariates.keys or len(covariates.shapes[0]) > 1) and not is_matrix:
            X_new = covariates.packed(X_new, "X_new")
        X = super()._new_rows(X_new)
        if (codes := covariates.is_code).any():
            require_codes(namespace(X).where(codes, X, 0), "X_new")
        return X


def with_model(fit: NumPyroPosterior, function: Data) -> NumPyroPosterior:
    """A fit from a file, with the model that the file could not hold."""
    if function is None:
        raise ValueError(
            "This is a fit of from_numpyro, and a file holds no code. Pass the function that was "
            "fitted: load(path, model=model)."
        )
    stored = fit._user
    predictor = dataclasses.replace(
        stored, program=dataclasses.replace(stored.program, function=function)
    )
    if np.ndim(fit.ok) == 0 and fit.ok and stored.by_row:
        if (known := _as_it_is_now(predictor)) is None:
            raise ValueError(
                "model is not the function that was fitted: its sites, or its law of z under a saved "
                f"draw, are different. The fit has the sites {list(stored.values)}."
            )
        predictor = known
    return dataclasses.replace(fit, _predictor=predictor)
