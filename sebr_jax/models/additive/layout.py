"""The encoded data of an additive model, and where each term's coefficients lie among them all.

The dense columns are a column of ones, the straight columns and the curved ones.
"""

import dataclasses

import numpy as np

from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.additive.rows import Rows
from sebr_jax.models.additive.stated_slopes import StatedSlopes
from sebr_jax.models.additive.variances import GROUP_PRIOR, Block, SdPrior
from sebr_jax.transform.numerics.noise import NORMAL, SmoothNoise


@record
class Layout:
    rows: Rows
    spread: Float[Array, "n spread"]
    num_straight: int = static()
    widths: tuple[int, ...] = static()
    """Of the blocks of the smooth terms."""
    priors: tuple[SdPrior, ...] = static()
    """Of those blocks' sds."""
    spread_widths: tuple[int, ...] = static()
    """Of the sets of the spread's columns that are shrunk together."""
    noise: SmoothNoise = NORMAL
    stated: StatedSlopes | None = None
    """With it, the straight columns are turned, and each has a prior sd of its own."""

    @property
    def blocks(self) -> list[Block]:
        """The smooth terms' blocks that have columns, and then the factors."""
        shapes = [(m, 1, prior) for m, prior in zip(self.widths, self.priors, strict=True) if m]
        shapes += [(each.num_levels, each.num_effects, GROUP_PRIOR) for each in self.rows.factors]
        blocks, start, first = [], 1 + self.num_straight, 0
        for count, q, prior in shapes:
            blocks.append(Block(start, first, count, q, prior))
            start, first = blocks[-1].coefficients.stop, blocks[-1].parameters.stop
        return blocks

    @property
    def curve_blocks(self) -> list[Block]:
        return self.blocks[: np.count_nonzero(self.widths)]

    @property
    def factor_blocks(self) -> list[Block]:
        return self.blocks[np.count_nonzero(self.widths) :]

    @property
    def num_parameters(self) -> int:
        return self.blocks[-1].parameters.stop if self.blocks else 0

    def dense_sds(self, parameters: Array, straight_sd: Array) -> Float[Array, " p"]:
        ones = xp.ones(1, parameters.dtype)
        curved = (xp.tile(each.root(parameters)[0], each.num_levels) for each in self.curve_blocks)
        straight = straight_sd if self.stated else xp.tile(ones * straight_sd, self.num_straight)
        return xp.concatenate([ones, straight, *curved])

    def prior_mean(self, straight_sd: Array) -> Float[Array, " size"]:
        """Of the whitened coefficients, under a stated prior."""
        assert self.stated is not None
        center = self.stated.prior.center / straight_sd[: self.stated.num_stated]
        return xp.pad(center, (1, self.rows.size - 1 - len(center)))

    def whitened(self, parameters: Array, straight_sd: Array) -> Rows:
        """The design for coefficients whose prior is standard normal."""
        factors = tuple(
            dataclasses.replace(factor, values=factor.values @ block.root(parameters))
            for factor, block in zip(self.rows.factors, self.factor_blocks, strict=True)
        )
        return Rows(self.rows.dense * self.dense_sds(parameters, straight_sd), factors)
