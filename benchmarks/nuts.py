"""`sblm` and `from_numpyro` beside NumPyro's NUTS on a cumulative probit, for the same effective sample size.

NUTS gets y cut into 20 cells. Each time is for 1,000 effective draws of the slowest slope: the
draws of `sblm` are independent, and the time that NUTS spends on drawing is scaled by its own
effective size. Each sampler has a process of its own. Run it with nothing else running.
"""

import argparse
import json
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import ndtr
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import sebr_jax as sj
from benchmarks import workloads
from benchmarks.common import print_table
from benchmarks.timing import seconds

ROWS, COLUMNS, CELLS, DRAWS, WARMUP, SETS = 200, 4, 20, 1000, 500, 16


def cumulative_probit(X: jax.Array, cell: jax.Array) -> None:
    theta = numpyro.sample("theta", dist.Normal(0, 5).expand([COLUMNS]))
    unordered = dist.Normal(0, 1).expand([CELLS - 1])
    cuts = numpyro.sample(
        "cuts", dist.TransformedDistribution(unordered, dist.transforms.OrderedTransform())
    )
    edges = jnp.concatenate([jnp.array([-1e3]), cuts, jnp.array([1e3])])
    lower, upper = edges[cell] - X @ theta, edges[cell + 1] - X @ theta
    mass = jnp.where(lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower))
    numpyro.factor("y", jnp.log(mass + 1e-30).sum())


def nuts(key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    sampler = MCMC(
        NUTS(cumulative_probit), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False
    )
    sampler.run(key, X, jnp.argsort(jnp.argsort(y)) * CELLS // ROWS)
    return sampler.get_samples()["theta"]


def sblm(key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return sj.sblm(key, X, y, num_draws=DRAWS).theta


def linear(X: jax.Array) -> dist.Distribution:
    return dist.Normal(X @ numpyro.sample("theta", dist.Normal(0, 5).expand([COLUMNS])))


def from_numpyro(key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    chain = {"num_chains": 1, "num_warmup": WARMUP, "num_draws": DRAWS, "progress": False}
    return sj.from_numpyro(key, linear, X, y, **chain).theta


SAMPLERS = {"sblm": sblm, "NUTS": nuts, "from_numpyro": from_numpyro}


def measure(name: str) -> dict[str, float]:
    data, keys = workloads.linear(ROWS, COLUMNS), jax.random.split(jax.random.key(0), SETS)
    X, y, sampler = data.X, data.y.astype(np.float32), SAMPLERS[name]
    # Without `jit`, NumPyro would compile again in every call.
    one = partial(jax.jit(sampler) if name == "NUTS" else sampler, keys[0], X, y)
    stack = partial(jax.jit(jax.vmap(sampler)), keys, np.stack([X] * SETS), np.stack([y] * SETS))
    first, warm, first_stack, warm_stack = map(seconds, (one, one, stack, stack))
    size = np.median([effective_sample_size(each[None]).min() for each in np.asarray(stack())])
    more = (DRAWS / size - 1) * DRAWS / (DRAWS + WARMUP) if name != "sblm" else 0
    return {
        "First call, s": first + more * warm,
        "Warm, s": warm * (1 + more),
        "Compiling a stack, s": first_stack - warm_stack,
        "A fit in a stack, s": warm_stack * (1 + more) / SETS,
        "Effective draws in 1,000": size,
    }


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--child", help=argparse.SUPPRESS)
    if name := arguments.parse_args().child:
        print(json.dumps(measure(name)))
        return
    rows = []
    for name in SAMPLERS:
        printed = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.nuts", "--child", name]
        )
        rows.append({"Sampler": name} | {k: f"{v:.3g}" for k, v in json.loads(printed).items()})
    print_table(rows)


if __name__ == "__main__":
    main()
