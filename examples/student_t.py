"""Your own model: a regression with Student-t errors, whose θ step is written in NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtri
from numpyro.infer import NUTS

import sebr_jax as sj

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 2))
y = np.exp((X @ [1.0, -0.5] + rng.standard_t(4, 300)) / 2)


def model(z):
    intercept = numpyro.sample("intercept", dist.Normal(0, 10))
    theta = numpyro.sample("theta", dist.Normal(0, 10).expand([2]))
    log_sigma = numpyro.sample("log_sigma", dist.Normal(0, 1))
    numpyro.sample("z", dist.StudentT(4, intercept + X @ theta, jnp.exp(log_sigma)), obs=z)


def draw_given(key, z):
    """The end of a short chain, run on this z alone."""
    kernel = NUTS(
        model, step_size=0.03, max_tree_depth=4, init_strategy=numpyro.infer.init_to_feasible
    )
    state = kernel.init(key, 0, model_args=(z,))
    return jax.lax.fori_loop(0, 30, lambda _, now: kernel.sample(now, (z,), {}), state).z


# 1. A pilot: least squares on the normal scores, over the scale that t errors would need.
scores = ndtri((y.argsort().argsort() + 0.5) / len(y))
fitted = X @ np.linalg.lstsq(X, scores)[0]
latent = dist.StudentT(4, fitted / (np.std(scores - fitted) / 2**0.5), 1.0)

# 2. Draws of g, and one draw of the regression for each.
g = sj.sample_transformation(0, y, latent, num_draws=200)
draws = jax.jit(jax.vmap(draw_given))(jax.random.split(jax.random.key(1), 200), g.z)
sigma = jnp.exp(draws["log_sigma"])[:, None]
print("slopes, truly [1, -0.5]:", (draws["theta"] / sigma).mean(axis=0))

# 3. Predictions: draw a latent value, and map it back with the same draw's g.
z_new = dist.StudentT(4, draws["intercept"][:, None] + draws["theta"] @ X.T, sigma).sample(
    jax.random.key(2)
)
interval = jnp.quantile(g.g_inv(z_new), jnp.array([0.05, 0.95]), axis=0)
print(f"90% intervals cover {sj.scores.coverage(interval, y):.1%}")
