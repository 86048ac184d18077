"""A thousand data sets in one vmap."""

import jax
import jax.numpy as jnp

import sebr_jax as sj


def slope_intervals(key):
    data = sj.simulate(key, n=50, p=10, n_test=0)
    fit = sj.sblm(key, data.X, data.y, num_draws=200)
    lower, upper = sj.scores.hpd_interval(fit.theta)
    return fit.ok, (lower <= data.theta) & (data.theta <= upper)


ok, covered = jax.jit(jax.vmap(slope_intervals))(jax.random.split(jax.random.key(0), 1000))
print(f"{ok.sum()} fits; 95% intervals cover {jnp.mean(covered):.1%} of the true slopes.")
