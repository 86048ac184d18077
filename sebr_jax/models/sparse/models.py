"""The horseshoe, and the spike-and-slab prior by search and by enumeration."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.columns import standardize, whiten
from sebr_jax.core.devices import require_memory
from sebr_jax.core.options import Options
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw, Fitted, Traits
from sebr_jax.models.design import Design, DesignModel, Psi
from sebr_jax.models.linear.g_prior_pilot import published_pilot, refined_pilot
from sebr_jax.models.linear.step import GPrior
from sebr_jax.models.sparse.horseshoe_step import HorseshoeStep, WideHorseshoeStep
from sebr_jax.models.sparse.inclusion import SelectionPosterior, checked_inclusion_prior
from sebr_jax.models.sparse.screening import checked_num_screened, screened
from sebr_jax.models.sparse.ssvs_step import SpikeSlabStep
from sebr_jax.models.sparse.subsets_step import SubsetsStep, subset_members
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.response import Response

_MOST_ENUMERATED_COLUMNS = 16
"""Subsets are enumerated for at most this many columns, since each draw of g weighs all 2^p of them."""

_SPIKE_AND_SLAB = "each slope is zero, or has Zellner's g-prior"


@record
class SubsetsPosterior(SelectionPosterior):
    """A fit that has weighed every subset of the columns."""

    subset_probabilities: Float[Array, " subsets"]
    """The posterior probability of each row of `subsets`, averaged over g."""

    @property
    def subsets(self) -> np.ndarray:
        """(2^p, p) booleans: row m holds column j when bit j of m is set."""
        p = self.theta.shape[-1]
        return subset_members(np.arange(2**p), p)


@record
class _SparseModel(DesignModel):
    """A screened pilot, and slopes of standardized columns, so that those left out are exactly zero."""

    psi: Psi
    num_screened: int | None = static()

    @staticmethod
    def _shared(design: Design, psi: Any, num_screened: Any) -> dict[str, Any]:
        count = checked_num_screened(num_screened, design.weighting, design.basis.shape[1])
        return {"design": design, "psi": design.checked_psi(psi), "num_screened": count}

    def pilot(self, key: Key, response: Response, options: Options) -> Pilot[GPrior]:
        covariates, chosen = screened(response, self.design.basis, self.num_screened)
        pilot = refined_pilot(response, covariates, self.psi, options)
        if "separated" not in pilot.reports:
            return pilot
        is_column = chosen == xp.arange(self.design.basis.shape[1])[:, None]
        separated = (is_column & pilot.reports["separated"]).any(axis=1)
        return dataclasses.replace(pilot, reports=pilot.reports | {"separated": separated})

    def published_pilot(self, key: Key, response: Response, options: Options) -> Pilot[GPrior]:
        covariates = screened(response, self.design.basis, self.num_screened)[0]
        return published_pilot(response, covariates.orthonormal, self.psi, options)


@record
class HorseshoeModel(_SparseModel):
    traits: ClassVar[Traits] = Traits(collinear=True, prior="the horseshoe")

    wide: bool = static()
    """Whether p may exceed n, under the refined method."""

    @classmethod
    def prepare(cls, data: DataSet, options: Options, num_screened: Any = None) -> "HorseshoeModel":
        design, n = Design.of(data, standardize), data.weighting.total
        wide = options.refined and (is_traced(n) or bool(design.basis.shape[1] > n))
        return cls(**cls._shared(design, None, num_screened), wide=wide)

    def state_given(self, z: Array) -> None:
        return None

    def step(self, state: Any, options: Options) -> HorseshoeStep:
        kind = WideHorseshoeStep if self.wide else HorseshoeStep
        return kind(self.design.scaled_basis, self.design.weighting)


def _standardize_independent(
    X: Any, weighting: Weighting, dtype: Any, names: checks.Names, name: str
) -> tuple[Any, Any]:
    """Standardized columns, which must not be collinear unless there are too many to avoid it."""
    too_many = X.shape[1] >= weighting.total - 1
    if X.shape[1] >= len(X) - 1 or (not is_traced(too_many) and too_many):
        return standardize(X, weighting, dtype, names, name)
    columns, independent = whiten(X, weighting, dtype, names, name)
    if is_traced(too_many):
        independent = independent | (too_many & standardize(X, weighting, dtype, names, name)[1])
    return columns.unwhitened, independent


@record
class SpikeSlabModel(_SparseModel):
    traits: ClassVar[Traits] = Traits(posterior=SelectionPosterior, prior=_SPIKE_AND_SLAB)

    inclusion_prior: Any

    @classmethod
    def prepare(
        cls, data: DataSet, options: Options, inclusion_prior: Any, num_screened: Any, psi: Any
    ) -> "SpikeSlabModel":
        design = Design.of(data, _standardize_independent)
        p = design.basis.shape[1]
        task, advice = f"Selection among {p:,} columns", "Lower num_chains, or use sblm_hs."
        require_memory(4 * options.num_chains * p**2, data.dtype, task, advice)
        prior = checked_inclusion_prior(inclusion_prior, data.dtype)
        return cls(**cls._shared(design, psi, num_screened), inclusion_prior=prior)

    def step(self, state: Any, options: Options) -> SpikeSlabStep:
        weighting = self.design.weighting
        basis = self.design.scaled_basis / jnp.sqrt(weighting.total)
        return SpikeSlabStep(basis, basis.T @ basis, weighting, state, self.inclusion_prior)

    def finish(self, state: Any, step: SpikeSlabStep, draws: Draw, options: Options) -> Fitted:
        included, probability = draws.extra
        attributes = {"inclusion": probability.mean(axis=0), "included": included}
        return self.design.fitted(draws, attributes=attributes)


@record
class SubsetsModel(_SparseModel):
    traits: ClassVar[Traits] = Traits(
        posterior=SubsetsPosterior, lists_subsets=True, prior=_SPIKE_AND_SLAB
    )

    orthonormal: Float[Array, "n p"]
    inclusion_prior: Any

    @classmethod
    def prepare(
        cls, data: DataSet, options: Options, inclusion_prior: Any, num_screened: Any, psi: Any
    ) -> "SubsetsModel":
        X = data.covariates["X"]
        if X.shape[1] > _MOST_ENUMERATED_COLUMNS:
            raise ValueError(
                f"X has {X.shape[1]} columns, and sblm_modelsel lists all 2^p subsets only up to "
                f"p = {_MOST_ENUMERATED_COLUMNS}. Use sblm_ssvs, which searches them."
            )
        white = Design.of(data)
        columns = white.columns.unwhitened
        design = dataclasses.replace(white, columns=columns, basis=columns.encode(X))
        return cls(
            **cls._shared(design, psi, num_screened),
            orthonormal=white.basis,
            inclusion_prior=checked_inclusion_prior(inclusion_prior, data.dtype),
        )

    def step(self, state: Any, options: Options) -> SubsetsStep:
        weighting, active = self.design.weighting, self.design.columns.active
        basis = weighting.scale_rows(self.orthonormal)
        coordinates = self.design.scaled_basis.T @ basis / jnp.sqrt(weighting.total)
        return SubsetsStep.of(
            basis, weighting, coordinates + jnp.diag(~active), active, state, self.inclusion_prior
        )

    def finish(self, state: Any, step: SubsetsStep, draws: Draw, options: Options) -> Fitted:
        included, moments, totals = draws.extra
        probabilities, p = step.mean_probabilities(moments, totals), included.shape[1]
        holds = subset_members(jnp.arange(2**p), p).astype(probabilities.dtype)
        attributes = {
            "inclusion": jnp.minimum(probabilities @ holds, 1),
            "included": included,
            "subset_probabilities": probabilities,
        }
        return self.design.fitted(draws, attributes=attributes)
