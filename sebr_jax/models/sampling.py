"""Run a model's regression step on each draw of g: independently, or along Markov chains."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core import randomness
from sebr_jax.core.batching import map_batches, scan_batches
from sebr_jax.core.options import Options
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.transform.draws import draws_per_batch

Source = Callable[[Array], tuple[Any, Any]]
"""From draw numbers to what is kept of each g, and the data that it gives to the regression."""


class Draw(NamedTuple):
    """One draw of z = intercept + f(x; coefficients) + sigma·ε."""

    intercept: Float[Array, ""]
    sigma: Float[Array, ""]
    coefficients: Float[Array, " p"]
    extra: Any = None


class Step(Protocol):
    """A model's regression on z, for one draw of one chain.

    A step may also have `variates(key)`, whose result it is then given in place of the key. That
    runs for many draws at once, which is faster than making random numbers along a chain.
    """

    def start(self) -> Any:
        """The state that passes from draw to draw; None if there is none."""

    def __call__(self, key: Any, state: Any, z: Any, /) -> tuple[Any, Draw]: ...


def sample(key: Key, source: Source, step: Step, n: int, options: Options) -> tuple[Any, Draw]:
    """What the source keeps and what the step draws, with one row per draw."""
    state, batch_size = step.start(), draws_per_batch(n, options)
    if state is not None:
        return _sample_chains(key, source, step, state, batch_size, options)

    def batch(ids: Array) -> tuple[Any, Draw]:
        kept, z = source(ids)
        return kept, jax.vmap(step, (0, None, 0))(_randomness(step, key, ids), None, z)[1]

    return map_batches(batch, options.num_draws, batch_size, options.progress)


def _randomness(step: Step, key: Key, ids: Array) -> Any:
    keys = randomness.keys_for(key, ids)
    return jax.vmap(step.variates)(keys) if hasattr(step, "variates") else keys


def _sample_chains(
    key: Key, source: Source, step: Step, state: Any, batch_size: int, options: Options
) -> tuple[Any, Draw]:
    chains = options.num_chains

    def advance(states: Any, inputs: tuple[Any, Any]) -> tuple[Any, Draw]:
        return jax.vmap(step)(inputs[0], states, inputs[1])

    def batch(states: Any, times: Array) -> tuple[Any, tuple[Any, Draw]]:
        ids = (times[:, None] * chains + jnp.arange(chains, dtype=times.dtype)).ravel()
        kept, *inputs = jax.tree.map(
            lambda leaf: leaf.reshape(len(times), chains, *leaf.shape[1:]),
            (*source(ids), _randomness(step, key, ids)),
        )
        states, draws = lax.scan(advance, states, (inputs[1], inputs[0]))
        return states, (kept, draws)

    length = options.num_warmup + -(-options.num_draws // chains)
    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (chains, *jnp.shape(leaf))), state)
    results = scan_batches(batch, states, length, max(batch_size // chains, 1), options.progress)

    kept = draw_ids(options)
    return jax.tree.map(lambda leaf: leaf.reshape(length * chains, *leaf.shape[2:])[kept], results)


def draw_ids(options: Options) -> Array:
    """The numbers of the draws kept: chain after chain, then any that an uneven division leaves."""
    chains = options.num_chains
    whole = options.num_draws // chains * chains
    by_chain = np.arange(whole).reshape(-1, chains).T.ravel()
    ids = np.concatenate([by_chain, np.arange(whole, options.num_draws)])
    return jnp.asarray(ids + options.num_warmup * chains, jnp.int32)
