"""The law of Z given x_i for quantile regression."""

from sebr_jax.core import flow
from sebr_jax.core.options import Options
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.quantile.classical import minimize_check_loss
from sebr_jax.models.quantile.latent import NormalLaplaceLatent
from sebr_jax.transform.draws.weights import bootstrap_weights
from sebr_jax.transform.mixture.estimate import point_estimate
from sebr_jax.transform.mixture.latent import Latent
from sebr_jax.transform.pilot.iterations import PUBLISHED_PASSES, normal_scores
from sebr_jax.transform.response.response import Response

_RESAMPLES = 63
"""This many bootstrap resamples give the pilot's sd to a tenth, and with the fit itself make 64 columns."""
_LEAST_SD = 1e-3
"""A row's bootstrap sd is at least this, as all resamples may agree and the latent law divides by it."""


def laplace_pilot(
    key: Key,
    response: Response,
    basis: Float[Array, "n p"],
    tau: Array,
    psi: Array,
    options: Options,
) -> NormalLaplaceLatent:
    """The law of each z under the prior, or after two passes of classical quantile regression.

    Its sd is then the bootstrap's. `basis` includes the intercept.
    """
    weighting = response.weighting
    prior = NormalLaplaceLatent(0 * basis[:, 0], xp.sqrt(psi * (basis**2).sum(axis=1)), tau)
    if options.approx == "prior":
        return prior
    resampled = bootstrap_weights(key, xp.arange(_RESAMPLES), weighting)
    # On rows times √w, which are orthonormal, the loss of a row is √w times too large.
    weights = safe_ratio(xp.column_stack([weighting.weight, resampled]), weighting.root[:, None])
    scaled = weighting.scale_rows(basis)

    def one_pass(_: int, state: tuple[Array, Latent]) -> tuple[Array, NormalLaplaceLatent]:
        z = response.bounds.middle(state[0]) * weighting.root
        fitted = basis @ minimize_check_loss(scaled, z, tau, weights)
        scale = xp.maximum(fitted[:, 1:].std(axis=1, ddof=1), _LEAST_SD)
        latent = NormalLaplaceLatent(fitted[:, 0], scale, tau)
        return point_estimate(response, latent), latent

    return flow.repeat(PUBLISHED_PASSES, one_pass, (normal_scores(response), prior))[1]
