"""Figures 1 to 5, as PNG files. Figures 1 and 3 run the studies of the tables, or resume them."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import sebr_jax as sj
from benchmarks import common
from benchmarks.paper import models, table1, table2

_BANDS = {"sblm": "0.8", "sblm(prior)": "C2", "sblm refined": "C0", "blm(box-cox)": "C3"}


def _panels(columns: int = 3, height: float = 6.5):
    return plt.subplots(2, columns, figsize=(4 * columns, height), layout="constrained")


def _boxes(ax, values: dict[str, np.ndarray], title: str) -> None:
    ax.boxplot(
        list(values.values()), tick_labels=list(values), orientation="horizontal", showfliers=False
    )
    ax.set_title(title)


def widths(_: Path):
    (figure, axes), runs = _panels(), {model: table1.run(model) for model in table1.MODELS}
    for row, (n, p) in zip(axes, table1.SIZES, strict=True):
        for ax, design in zip(row, table1.DESIGNS, strict=True):
            rows = {model: each[each.n == n] for model, each in runs.items()}
            values = {
                f"{m} ({r[f'coverage:{design}'].mean():.0%})": r[f"width:{design}"]
                for m, r in rows.items()
            }
            _boxes(ax, values, f"{design}, n = {n}, p = {p}")
            if design == "beta":
                ax.set_xscale("log")
    figure.supxlabel("Mean width of 90% predictive intervals (coverage in parentheses)")
    return figure


def transformations(_: Path):
    figure, axes = _panels()
    for row, (n, p) in zip(axes, table1.SIZES, strict=True):
        for ax, design in zip(row, table1.DESIGNS, strict=True):
            data = sj.simulate(0, n, p, design)
            t = np.unique(data.y)
            for model, color in _BANDS.items():
                g = np.asarray(models.fit(model, 0, data.X, data.y).g(t))
                g = (g - g.mean()) / g.mean(axis=0).std()
                band = np.quantile(g, [0.025, 0.975], axis=0)
                if model == "sblm":
                    ax.fill_between(t, *band, color=color, label=model)
                else:
                    ax.plot(t, band.T, color=color, lw=0.9, label=[model, None])
            truth = np.asarray(data.g(t))
            ax.plot(t, (truth - truth.mean()) / truth.std(), "k", label="truth")
            ax.set(title=f"{design}, n = {n}, p = {p}", xlabel="y", ylabel="g(y), standardized")
    axes[0, 0].legend(frameon=False)
    return figure


def quantile_calibration(_: Path):
    figure, axes = _panels()
    for row, size in zip(axes, table2.SIZES, strict=True):
        for ax, (tau, rows) in zip(row, table2.run(size).groupby("tau"), strict=True):
            _boxes(
                ax, {m: rows[f"below:{m}"] for m in table2.MODELS}, f"τ = {tau}, (n, p) = {size}"
            )
            ax.axvline(tau, color="0.5")
    figure.supxlabel("Share of test rows below the fitted quantile")
    return figure


def quantile_checks(_: Path):
    (figure, axes), data = _panels(), sj.simulate(0, 50, 10, "heteroskedastic")
    for row, model in zip(axes, ("bqr", "sbqr"), strict=True):
        for ax, tau in zip(row, table2.TAUS, strict=True):
            sj.plots.ecdf(models.fit(model, 0, data.X, data.y, tau=tau), data.X, data.y, ax=ax)
            ax.set(title=f"{model}, τ = {tau}", xscale="linear", xlim=(-8, 8))
            ax.get_legend().set_loc("upper left")
    return figure


def lidar(folder: Path):
    x, y = common.read(folder, "lidar").to_numpy().T
    figure, axes = plt.subplot_mosaic("AAB;AAC", figsize=(12, 6), layout="constrained")
    axes["A"].plot(x, y, ".", color="0.3", ms=4)
    fits = {
        m: models.fit(m, 0, x, y) for m in ("gp(box-cox)", "sbgp(fixed)", "sbgp", "sbgp refined")
    }
    for number, (model, fit) in enumerate(fits.items()):
        axes["A"].plot(x, fit.interval(x).T, color=f"C{number}", label=[model, None])
    axes["A"].plot(x, fits["sbgp"].quantile(x, 0.5)[0], "k", label="sbgp median")
    axes["A"].set(title="90% predictive intervals", xlabel="range", ylabel="logratio")
    axes["A"].legend(frameon=False)
    for name, rows, title in (("B", x < 500, "range < 500"), ("C", x > 500, "range > 500")):
        sj.plots.ecdf(fits["sbgp"], x[rows], y[rows], ax=axes[name]).set_title(f"sbgp, {title}")
        axes[name].get_legend().set_loc("upper left")
    return figure


FIGURES = dict(
    enumerate((widths, transformations, quantile_calibration, quantile_checks, lidar), 1)
)


def main() -> None:
    arguments = common.parser(__doc__, data=True)
    arguments.add_argument("numbers", nargs="*", type=int, default=list(FIGURES))
    arguments.add_argument("--to", type=Path, default=models.OUT)
    options = arguments.parse_args()
    warnings.filterwarnings("ignore", "The chains have not mixed")
    options.to.mkdir(parents=True, exist_ok=True)
    for number in options.numbers:
        FIGURES[number](options.data).savefig(options.to / f"figure{number}.png", dpi=80)


if __name__ == "__main__":
    main()
