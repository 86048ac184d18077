"""Run a model's regression step on each draw of g: independently, or along Markov chains."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from sebr_jax.core import devices, flow, randomness
from sebr_jax.core.batching import default_batch, scan_batches
from sebr_jax.core.options import Options
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Key, Tree
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw, Fitted, Regression, State, Step
from sebr_jax.transform.mixture.table import grid_size

Source = Callable[[Array], tuple[Tree, Tree]]
"""A source maps draw numbers to what is kept of each g, and to the data that it gives to the regression."""

_LEAST_BATCH = 32
"""A batch has at least this many draws by default; fewer would spend their time reading the table of F_Z."""
_DRAWS_IN_A_STACK = 128
"""On CPU, a stack of data sets takes at most this many draws at once:
it runs faster in batches that reuse their memory."""
_BAR_STEPS = 10


def draws_per_batch(width: int, options: Options) -> int:
    """For draws whose largest arrays have `width` elements each."""
    if options.batch_size:
        return options.batch_size
    size = default_batch(max(width, grid_size(width)), at_least=_LEAST_BATCH)
    if on_host() and options.num_steps <= 2 * size:
        # Two short batches lose more to each other's threads than they gain.
        size *= 2
    if options.stacked and devices.is_cpu():
        size = min(size, _DRAWS_IN_A_STACK)
    if options.progress:
        size = min(size, max(options.num_draws // _BAR_STEPS, _LEAST_BATCH))
    return size


class Bootstrap(Protocol):
    """A `Source` of draws of g at its nodes."""

    @property
    def weighting(self) -> Weighting: ...

    def __call__(self, ids: Array, /) -> tuple[Array, Tree]: ...


B = TypeVar("B", bound=Bootstrap, covariant=True)


class Sampling(NamedTuple, Generic[B, State]):
    """All that the draws need, besides the model."""

    source: B
    key: Key
    """The step's."""
    state: State


def regress(
    sampling: Sampling[Bootstrap, State], model: Regression[State], options: Options
) -> tuple[Array, Fitted]:
    """The draws of g that a bootstrap gives, and the model's regression on each."""
    source, key, state = sampling
    step, n = model.step(state, options), len(source.weighting.weight)
    g, draws = sample(key, source, step, n, options, model.traits.portable_step)
    return g if draws.g is None else draws.g, model.finish(state, step, draws, options)


def sample(
    key: Key, source: Source, step: Step, width: int, options: Options, portable: bool
) -> tuple[Tree, Draw]:
    """What the source keeps and what the step draws, with one row per draw."""
    batch_size = draws_per_batch(max(width, getattr(step, "width", 0)), options)
    variates = step.variates if portable else jax.vmap(step.variates)
    advance = step if portable else jax.vmap(step)

    def inputs(ids: Array) -> tuple[Tree, Tree, Tree]:
        return *source(ids), variates(randomness.keys_for(key, ids))

    state = step.start()
    if state is not None:
        return _sample_chains(inputs, advance, state, batch_size, options)

    def batch(_: None, ids: Array) -> tuple[None, tuple[Tree, Draw]]:
        kept, data, numbers = inputs(ids)
        return None, (kept, advance(numbers, None, data)[1])

    return scan_batches(
        batch, None, options.num_draws, batch_size, options.progress, flow.long_scan
    )


def _sample_chains(
    inputs: Callable[[Array], tuple[Tree, Tree, Tree]],
    advance: Callable[[Tree, Tree, Tree], tuple[Tree, Draw]],
    state: Tree,
    batch_size: int,
    options: Options,
) -> tuple[Tree, Draw]:
    chains = options.num_chains

    def one_step(states: Tree, entry: tuple[Tree, Tree]) -> tuple[Tree, Draw]:
        data, numbers = entry
        return advance(numbers, states, data)

    def batch(states: Tree, times: Array) -> tuple[Tree, tuple[Tree, Draw]]:
        ids = (times[:, None] * chains + xp.arange(chains, dtype=times.dtype)).ravel()
        kept, data, numbers = jax.tree.map(
            lambda leaf: leaf.reshape(len(times), chains, *leaf.shape[1:]), inputs(ids)
        )
        states, draws = flow.long_scan(one_step, states, (data, numbers))
        return states, (kept, draws)

    states = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (chains, *np.shape(leaf))), state)
    steps = max(batch_size // chains, 1)
    return run_chains(batch, states, steps, options.progress, options)


def chain_length(options: Options) -> int:
    return options.num_warmup + -(-options.num_draws // options.num_chains)


def run_chains(
    batch: Callable[[Tree, Array], tuple[Tree, Tree]],
    states: Tree,
    steps: int,
    progress: bool,
    options: Options,
) -> Tree:
    """The kept draws of chains that `batch` advances side by side, by so many steps a call."""
    length, kept = chain_length(options), draw_ids(options)
    results = scan_batches(batch, states, length, steps, progress, flow.long_scan)
    total = length * options.num_chains
    return jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:])[kept], results)


def draw_ids(options: Options) -> np.ndarray:
    """The numbers of the draws kept: chain after chain, then any that an uneven division leaves."""
    chains = options.num_chains
    whole = options.num_draws // chains * chains
    by_chain = np.arange(whole).reshape(-1, chains).T.ravel()
    ids = np.concatenate([by_chain, np.arange(whole, options.num_draws)])
    return (ids + options.num_warmup * chains).astype(np.int32)
