"""Draw g = F_Z⁻¹ ∘ F_Y, and the latent data z = g(y), for any batch of draws."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sebr_jax.core import randomness
from sebr_jax.core.batching import default_batch
from sebr_jax.core.memory import require_memory
from sebr_jax.core.options import Options
from sebr_jax.core.tracing import anywhere, materialize
from sebr_jax.core.typing import Array, Float, Int, Key
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.ranks import MAX_KNOTS, Ranks
from sebr_jax.transform.sums import rescale_increments
from sebr_jax.transform.table import grid_size, tabulate
from sebr_jax.transform.weights import exponential_weights

_DRAWS_IN_A_STACK = 128
"""On CPU, a stack runs faster in batches that reuse their memory."""


def draws_per_batch(n: int, options: Options) -> int:
    # Fewer than 32 draws would spend their time reading the table.
    size = options.batch_size or default_batch(max(n, grid_size(n)), at_least=32)
    if options.traced and not options.batch_size and jax.default_backend() == "cpu":
        size = min(size, _DRAWS_IN_A_STACK)
    if options.progress and not options.batch_size:
        return min(size, max(options.num_draws // 10, 32))
    return size


def require_room_for_draws(n: int, p: int, options: Options, dtype: Any) -> None:
    total = options.num_draws + options.num_warmup * options.num_chains
    batch = min(draws_per_batch(n, options), total)
    kept = 3 * total * (min(n, MAX_KNOTS) + 2 * p)
    task = f"{total:,} draws on {n:,} rows, {batch:,} at a time,"
    advice = "Lower num_draws or batch_size, or fit a sample of the rows."
    require_memory(kept + n * (grid_size(n) + 3 * p + 5 * batch), dtype, task, advice)


class Bootstrap:
    """The draws of one fit. Draw number i is the same in whichever batch it is asked for."""

    def __init__(self, key: Key, ranks: Ranks, pilot: Pilot, options: Options) -> None:
        self.ranks, self.pilot, self.options = ranks, pilot, options
        self.table = tabulate(pilot.latent, pilot.grid)
        self.y_key, own_x_key, self.shock_key, self.tie_key = randomness.split(key, 4)
        # The data are pairs, so the refined method gives x_i and y_i one weight.
        self.x_key = self.y_key if options.refined else own_x_key
        if options.fixed_x or options.fixed_g:
            self.x_key = None

    def __call__(
        self, ids: Int[Array, " draws"]
    ) -> tuple[Float[Array, "draws knots"], Float[Array, "draws n"]]:
        """g at the knots, and z."""
        knots, shocks, sensitivity = self._knots(ids), None, self.pilot.sensitivity
        factors = self.ranks.rises[:, None].astype(knots.dtype)
        if sensitivity is not None and not self.options.fixed_g:
            shocks = randomness.to_normal(
                self._uniform(self.shock_key, ids, sensitivity.loc.shape[1])
            )
            knots, factors = (
                knots + sensitivity.first_knot @ shocks,
                factors * sensitivity.factors(shocks),
            )
        # Built again from its increments, g cannot fall by rounding or rise between adjacent ties.
        knots = rescale_increments(knots, factors).T
        knots = materialize(knots.ravel()).reshape(knots.shape)  # stored draw by draw
        z, ties = self.ranks.rows(knots), self.pilot.ties
        if ties is None or not self.ranks.refined:
            return knots, z

        def draw_tied_rows(z: Array) -> Array:
            moved = 0 if sensitivity is None or shocks is None else shocks.T @ sensitivity.loc.T
            lower, upper = (edge - moved for edge in self.ranks.intervals(knots))
            u = self._uniform(self.tie_key, ids, z.shape[1]).T
            return jnp.where(self.ranks.tied, ties.truncated_quantile(u, lower, upper) + moved, z)

        return knots, lax.cond(anywhere(self.ranks.tied), draw_tied_rows, lambda z: z, z)

    def _knots(self, ids: Array) -> Float[Array, "knots draws"]:
        n, dtype = len(self.ranks.cell), self.table.grid.dtype
        if self.options.fixed_g:
            knots = self.table.invert(self.ranks.equal_log_odds, None)
            return jnp.broadcast_to(knots, (len(knots), len(ids)))
        y_weights = exponential_weights(self.y_key, ids, n, dtype)
        x_weights = y_weights if self.x_key is self.y_key else None
        if x_weights is None and self.x_key is not None:
            x_weights = exponential_weights(self.x_key, ids, n, dtype)
        return self.table.invert(self.ranks.log_odds(y_weights), x_weights)

    def _uniform(self, key: Key, ids: Array, size: int) -> Float[Array, "size draws"]:
        keys = randomness.keys_for(key, ids)
        return randomness.uniform_columns(keys, size, self.table.grid.dtype)
