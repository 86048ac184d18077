"""NumPyro's NUTS, in a loop that shows its progress and that Ctrl-C can stop."""

import dataclasses
from collections.abc import Callable

import jax

from sebr_jax.core import flow
from sebr_jax.core.options import Options
from sebr_jax.core.typing import Array, Tree
from sebr_jax.engine.sampling import chain_length, run_chains

_BAR_STEPS = 50


@dataclasses.dataclass(frozen=True)
class Nuts:
    target_accept_prob: float
    dense_mass: bool
    progress: bool

    def run(
        self, key: Array, model: Callable[[], None], options: Options
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The draws of each site, chain after chain, and what the sampler reports."""
        from numpyro.infer import NUTS, init_to_median

        chains = options.num_chains
        # A network's weights start where their prior puts them, and not in (−2, 2).
        kernel = NUTS(
            model,
            init_strategy=init_to_median,
            target_accept_prob=self.target_accept_prob,
            dense_mass=self.dense_mass,
        )
        first = kernel.init(
            jax.random.split(key, chains) if chains > 1 else key, options.num_warmup
        )

        def step(state: Tree, _: Array) -> tuple[Tree, Tree]:
            state = kernel.sample(state, (), {})
            kept = state.potential_energy, state.z, state.diverging, state.num_steps
            return state, kept if chains > 1 else jax.tree.map(lambda each: each[None], kept)

        def batch(state: Tree, times: Array) -> tuple[Tree, Tree]:
            return flow.long_scan(step, state, times)

        size = -(-chain_length(options) // (_BAR_STEPS if self.progress else 1))
        energy, z, diverging, num_steps = run_chains(batch, first, size, self.progress, options)
        reports = {
            "num_divergences": diverging.sum(),
            "leapfrog_steps": num_steps.mean(),
            "started": jax.numpy.isfinite(energy).all(),
        }
        return jax.vmap(kernel.postprocess_fn((), {}))(z), reports
