"""A Gaussian process on the Lidar data of R's SemiPar: python examples/lidar_gp.py lidar.csv"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

import sebr_jax as sj

lidar = pd.read_csv(sys.argv[1])
x, y = lidar[["range"]], lidar["logratio"]
fit = sj.sbgp(0, x, y)
print({name: round(float(draws.mean()), 2) for name, draws in fit.hyperparameters.items()})

# The noise in g(y) is the same everywhere; the transformation makes the bands widen.
figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.6), width_ratios=[3, 2], layout="constrained"
)
sj.plots.curve(fit, x, y, ax=left).set_ylabel("logratio")
sj.plots.transformation(fit, y, ax=right).set(xlabel="logratio", ylabel="g(logratio)")
figure.savefig("lidar.png", dpi=100)
