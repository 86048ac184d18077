"""Fit doctor visits, a skewed count that is often zero, from the RAND Health Insurance Experiment."""

import numpy as np
from statsmodels.datasets import randhie

import sebr_jax as sj

frame = randhie.load_pandas().data.sample(4000, random_state=0)
y, X = frame["mdvis"], frame.drop(columns="mdvis")
fit = sj.sblm(0, X[:3000], y[:3000])

print(f"{'':10}{'slope':>8}   95% interval")
for name, draws in zip(X, np.asarray(fit.theta).T, strict=True):
    lower, upper = np.quantile(draws, [0.025, 0.975])
    print(f"{name:10}{draws.mean():8.3f}   [{lower:6.3f}, {upper:6.3f}]")

covered = sj.scores.coverage(fit.interval(X[3000:], level=0.9), y[3000:])
print(
    f"\n90% intervals cover {covered:.1%} of 1,000 held-out rows (whole counts make them generous)."
)
print(
    f"Chance of no visit: {fit.cdf(X[3000:], 0).mean():.1%} predicted, {(y[3000:] == 0).mean():.1%} seen."
)
