"""The conjugate draw of (intercept, σ, θ) given z under the g-prior."""

from typing import Self

from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.design import Psi
from sebr_jax.models.gaussian import LEAST_FREEDOM, PRECISION_PRIOR, PenalizedRss, Variates
from sebr_jax.transform.draws.sufficient import SufficientStatistics
from sebr_jax.transform.draws.z import LatentData


@record
class GPrior:
    """θ | σ ~ N(0, ψσ²(XᵀX)⁻¹), in terms of the sums of squares of a least-squares fit."""

    psi: Float[Array, ""]
    unit_psi: Float[Array, ""]
    """The same, for the price of a column in the evidence."""
    n: Float[Array, ""]

    @classmethod
    def of(cls, psi: Psi, n: Array, signal: Array | float = 0.0) -> Self:
        """`signal` is the refined pilot's variance of xᵀθ.

        One row's worth of prior information about θ/σ is too much when the signal is strong, or
        when one far row holds all of XᵀX. So the default ψ is for θ over the sd of z itself.
        """
        return cls(psi=psi.value * (1 if psi.given else 1 + signal), unit_psi=psi.value, n=n)

    @property
    def shrink(self) -> Array:
        """θ | σ, z ~ N(shrink·θ̂, shrink·σ²(XᵀX)⁻¹)."""
        return self.psi / (1 + self.psi)

    def penalized_rss(self, residual: Array, explained: Array) -> Array:
        return residual + explained / (1 + self.psi)

    def log_evidence(self, residual: Array, explained: Array, rank: Array | int) -> Array:
        """The log marginal likelihood, up to a constant."""
        rate = PRECISION_PRIOR + self.penalized_rss(xp.maximum(residual, 0), explained) / 2
        shape = PRECISION_PRIOR + (self.n - 1) / 2
        return -rank / 2 * xp.log1p(self.unit_psi) - shape * xp.log(rate)

    def draw(
        self, variates: Variates, mean: Array, residual: Array, explained: Array, rank: Array
    ) -> tuple[Array, Array, Array]:
        """The intercept, σ, and normals with variance shrink·σ²."""
        rss, freedom = self.for_sigma(residual, explained, rank)
        intercept, sigma = variates.location_scale(mean, rss, freedom, self.n)
        return intercept, sigma, sigma[..., None] * xp.sqrt(self.shrink) * variates.normals

    def for_sigma(self, residual: Array, explained: Array, rank: Array) -> tuple[Array, Array]:
        """The sum of squares and the degrees of freedom behind σ, equation (P6)."""
        return self.penalized_rss(residual, explained), self.n - 1


@record
class RefinedGPrior(GPrior):
    def for_sigma(self, residual: Array, explained: Array, rank: Array) -> tuple[Array, Array]:
        """Equation (R9), in which σ sees the residuals alone.

        The conjugate σ² absorbs explained / (1 + ψ), the conflict between prior and data. With a
        strong signal that inflates σ and shrinks θ/σ.
        """
        freedom = self.n - 1 - rank * self.shrink * (2 - self.shrink)
        return residual + explained / (1 + self.psi) ** 2, xp.maximum(freedom, LEAST_FREEDOM)


@record
class LinearStep:
    basis: Float[Array, "n p"]
    """Centred and orthonormal, with each row times the root of its weight."""
    weighting: Weighting
    rank: Float[Array, ""]
    prior: GPrior

    def start(self) -> None:
        return None

    def variates(self, key: Key) -> Variates:
        return Variates.of(key, self.basis.shape[1], self.basis.dtype)

    def _least_squares(self, z: Float[Array, "... n"]) -> SufficientStatistics:
        # The draws of z come as the columns of a matrix, and turning it would cost a pass.
        root, scaled = self.weighting.root, (z * self.weighting.root).T
        columns = xp.column_stack([root / xp.sqrt(self.weighting.total), self.basis])
        estimate = columns.T @ scaled
        residuals = scaled - columns @ estimate
        mean = estimate[0] / xp.sqrt(self.weighting.total)
        return SufficientStatistics(mean, estimate[1:].T, (residuals * residuals).sum(axis=0))

    def penalized_rss(self, state: None) -> PenalizedRss:
        def of(z: Array) -> tuple[Array, Array]:
            _, estimate, residual = self._least_squares(z)
            return self.prior.penalized_rss(residual, estimate @ estimate), self.prior.n - 1

        return of

    def __call__(
        self, variates: Variates, state: None, data: LatentData | SufficientStatistics
    ) -> tuple[None, Draw]:
        if isinstance(data, SufficientStatistics):
            mean, estimate, residual = data
        else:
            mean, estimate, residual = self._least_squares(data.z)
            residual = data.rss(residual)
        explained = (estimate * estimate).sum(axis=-1)
        intercept, sigma, noise = self.prior.draw(variates, mean, residual, explained, self.rank)
        return None, Draw(intercept, sigma, self.prior.shrink * estimate + noise)
