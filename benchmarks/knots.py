"""The error from storing g on a bounded number of knots: the same draws, with and without the bound."""

import jax
import numpy as np

import sebr_jax as sj
from benchmarks import workloads
from sebr_jax.transform import ranks


def main() -> None:
    data, fits = workloads.linear(20_000, 5), []
    for bound in (ranks.MAX_KNOTS, len(data.y)):
        ranks.MAX_KNOTS = bound
        jax.clear_caches()
        fit = sj.sblm(0, data.X, data.y, num_draws=200)
        fits.append((np.asarray(fit.theta), np.asarray(fit.interval(data.X_new))))
    (theta, interval), (exact_theta, exact) = fits
    shift = abs(theta.mean(axis=0) - exact_theta.mean(axis=0)) / exact_theta.std(axis=0)
    print(f"Slopes move by at most {shift.max():.3f} posterior sd.")
    print(
        f"The ends of 90% intervals move by at most "
        f"{(abs(interval - exact) / np.diff(exact, axis=0)).max():.2%} of the width."
    )


if __name__ == "__main__":
    main()
