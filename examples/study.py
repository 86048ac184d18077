"""A small simulation study. Stop it and run it again: it resumes from its folder."""

import sebr_jax as sj


def trial(key, method):
    data = sj.simulate(key, n=50, p=10, design="step", n_test=100)
    interval = sj.sblm(key, data.X, data.y, method=method, num_draws=200).interval(data.X_test)
    return {
        "width": sj.scores.interval_width(interval),
        "coverage": sj.scores.coverage(interval, data.y_test),
    }


rows = sj.run_study(
    trial, [{"method": "paper"}, {"method": "refined"}], num_replicates=50, out="study"
)
for method in ("paper", "refined"):
    own = rows["method"] == method
    print(
        f"{method}: width {rows['width'][own].mean():.2f}, coverage {rows['coverage'][own].mean():.1%}"
    )
