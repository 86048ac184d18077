"""The first and last steps of every model: prepare the data, and hand back a checked fit."""

import dataclasses
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.columns import whiten
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless, per_draw, record
from sebr_jax.core.tracing import is_traced
from sebr_jax.core.typing import Array, Bool, Data, Float
from sebr_jax.models.sampling import Draw
from sebr_jax.noise import Noise, NormalNoise
from sebr_jax.posterior import Posterior
from sebr_jax.predictive import Predictor
from sebr_jax.transform.draws import require_room_for_draws
from sebr_jax.transform.pilot import MAX_PASSES, Passes
from sebr_jax.transform.response import Response
from sebr_jax.transform.transformation import KnotTransformation, Transformation

Fit = TypeVar("Fit", bound=Posterior)

_MAX_R_HAT, _MIN_ESS = 1.1, 50


class Encoder(Protocol):
    """From the user's columns to the basis of a model that is linear in its coefficients."""

    @property
    def num_inputs(self) -> int: ...

    def encode(self, X: Any) -> Float[Array, "rows features"]: ...

    def slopes(self, coefficients: Float[Array, "draws features"]) -> tuple[Array, Array]:
        """θ in the units of X, and xᵀθ at the centre of X."""


class Design(NamedTuple):
    """Covariates as a regression step sees them."""

    columns: Any
    basis: Float[Array, "n p"]
    ok: Bool[Array, ""]


def prepare_design(
    X: Data, y: Data, options: Options, encoder: Any = whiten, name: str = "X"
) -> tuple[Design, Any]:
    """The design, in the precision of the fit, and y as a vector in its own."""
    matrix, y = checks.as_regression_data(X, y, name)
    dtype = checks.working_dtype(matrix, y)
    require_room_for_draws(len(matrix), matrix.shape[1], options, dtype)
    columns, ok = encoder(matrix, dtype, checks.column_names(X), name)
    return Design(columns, columns.encode(matrix), ok), y


def checked_psi(psi: Any, design: Design) -> Array:
    return checks.as_scalar(len(design.basis) if psi is None else psi, "psi", design.basis.dtype)


@record
class LinearPredictor:
    columns: Encoder
    coefficients: Float[Array, "draws p"] = per_draw()

    @property
    def num_draws(self) -> int:
        return len(self.coefficients)

    @property
    def num_inputs(self) -> int:
        return self.columns.num_inputs

    def encode(self, X: Array) -> Array:
        return self.columns.encode(X)

    def locate(self, features: Array) -> tuple[Array, Array]:
        return self.coefficients @ features.T, jnp.ones((), features.dtype)


def identified(response: Response, knots: Array, draws: Draw) -> KnotTransformation:
    """(g − intercept) / σ."""
    z = (knots - draws.intercept[:, None]) / draws.sigma[:, None]
    return KnotTransformation.through(response, z)


def pilot_reports(passes: Passes | None, options: Options) -> dict[str, Array]:
    if passes is None or not options.refined:
        return {}
    return {"pilot_passes": passes.number, "pilot_converged": passes.converged}


def assemble(
    model: str,
    transformation: Transformation,
    predictor: Predictor,
    theta: Array,
    offset: Array,
    ok: Array,
    options: Options,
    *,
    noise: Noise | None = None,
    reports: dict[str, Array] | None = None,
    proposal: Any = None,
    chains: bool = False,
) -> Posterior:
    """Build the fit, and flag it unless its draws are finite."""
    ok = ok & jnp.isfinite(theta.sum() + offset.sum()) & transformation.is_valid()
    theta, offset = blank_unless(ok, (theta, offset))
    return Posterior(
        _transformation=transformation,
        _offset=offset,
        ok=ok,
        theta=theta,
        _predictor=predictor,
        _noise=noise or NormalNoise(),
        _reports=reports or {},
        _proposal=proposal,
        model=model,
        method=options.method,
        num_chains=options.num_chains if chains else None,
        _names=None,
    )


def assemble_linear(
    model: str,
    transformation: Transformation,
    design: Design,
    draws: Draw,
    ok: Array,
    options: Options,
    **extra: Any,
) -> Posterior:
    coefficients = draws.coefficients / draws.sigma[:, None]
    theta, offset = design.columns.slopes(coefficients)
    predictor = LinearPredictor(design.columns, coefficients)
    return assemble(
        model, transformation, predictor, theta, offset, ok & design.ok, options, **extra
    )


def deliver(fit: Fit, names: checks.Names) -> Fit:
    """Remember the column names, and warn of what a concrete fit reports."""
    fit = dataclasses.replace(fit, _names=names)
    if is_traced(fit):
        return fit
    if not fit.ok:
        checks.warn(
            f"{fit.model} failed numerically: fit.ok is False and the draws are NaN. "
            "Look for extreme covariates or options, or use float64."
        )
        return fit
    report = fit.diagnostics
    if not report.get("pilot_converged", True):
        checks.warn(
            f"The pilot had not converged after {MAX_PASSES} passes. The covariates may order y "
            "almost perfectly; its ranks then set no upper limit on the size of the slopes."
        )
    if not report.get("optimizer_converged", True):
        checks.warn(
            "The search for the kernel's parameters did not converge. Try a kernel of fixed "
            "smoothness, such as kernel='matern32', or float64."
        )
    _warn_of_poor_mixing(report, fit.num_draws)
    return fit


def _warn_of_poor_mixing(report: dict[str, Any], num_draws: int) -> None:
    measured = np.isfinite(report.get("r_hat", np.nan))
    if not measured.any():
        return
    r_hat, ess = report["r_hat"][measured].max(), np.fmin.reduce(report["ess"][measured])
    if r_hat > _MAX_R_HAT or ess < _MIN_ESS:
        checks.warn(
            f"The chains have not mixed well: split R-hat is up to {r_hat:.2f}, and the effective "
            f"sample size down to {ess:.0f} of {num_draws} draws. Raise num_draws and num_warmup."
        )
