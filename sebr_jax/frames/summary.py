"""The table of coefficients, with the notes that make it readable."""

import html
import textwrap
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sebr_jax.core.tracing import in_float64
from sebr_jax.frames import times
from sebr_jax.frames.fitted import FrameFit
from sebr_jax.frames.levels import has_atoms, support_of
from sebr_jax.posterior.scores import hpd_interval


class Summary(pd.DataFrame):
    """A data frame that prints with lines above and below. Operations on it give plain frames."""

    _metadata: ClassVar[list[str]] = ["_above", "_below"]

    def __repr__(self) -> str:
        table = (
            self.to_string(float_format="{:.4g}".format)
            if len(self)
            else "(no linear coefficients)"
        )
        notes = [textwrap.fill(line, 100) for line in self._below]
        return "\n".join([*self._above, "", table, "", *notes])

    def _repr_html_(self) -> str:
        above, below = (
            "<br>".join(map(html.escape, lines)) for lines in (self._above, self._below)
        )
        return (
            f"<div><p>{above}</p>{self.to_html(float_format='{:.4g}'.format)}<p>{below}</p></div>"
        )


def _coefficients(fit: Any, names: list[str], level: float) -> pd.DataFrame:
    lower, upper = in_float64(hpd_interval, fit.theta, level)
    columns = {
        "mean": fit.theta.mean(axis=0),
        "sd": fit.theta.std(axis=0, ddof=min(fit.num_draws - 1, 1)),
    }
    columns |= {
        "hpd_lower": lower,
        "hpd_upper": upper,
        "prob_positive": (fit.theta > 0).mean(axis=0),
    }
    if hasattr(fit, "inclusion"):
        columns["inclusion"] = fit.inclusion
    columns |= {name: value for name, value in fit.diagnostics.items() if name in ("ess", "r_hat")}
    return pd.DataFrame(columns, index=pd.Index(names, name="coefficient"))


def _diagnostics(fit: Any) -> list[str]:
    report = fit.diagnostics
    draws = f"{fit.num_draws:,} " + (
        f"draws from {fit.num_chains} chains" if fit.num_chains else "independent draws"
    )
    notes = [draws if fit.ok else "THE FIT FAILED"]
    if "pilot_passes" in report:
        verb = "converged in" if report["pilot_converged"] else "had NOT converged after"
        notes.append(f"the pilot {verb} {report['pilot_passes']} passes")
    if "optimizer_converged" in report:
        notes.append(
            f"the kernel search {'converged' if report['optimizer_converged'] else 'did NOT converge'}"
        )
    if "power_mean" in report:
        notes.append(f"Box-Cox power {report['power_mean']:.3g} ± {report['power_sd']:.2g}")
    lines = ["Sampling: " + "; ".join(notes)]
    if hasattr(fit, "hyperparameters"):
        typical = {
            name: np.atleast_1d(np.median(each, axis=0))
            for name, each in fit.hyperparameters.items()
        }
        lines.append(
            "Kernel: "
            + "; ".join(
                f"{name} {', '.join(f'{v:.3g}' for v in each)}" for name, each in typical.items()
            )
        )
    return lines


def _response(result: FrameFit) -> list[str]:
    name, support = result._response_name, support_of(result.posterior)
    if result._levels:
        pairs = zip(result._levels.labels, result._levels.counts, strict=True)
        return [f"Levels of {name} (rows): " + " < ".join(f"{label} ({n:,})" for label, n in pairs)]
    if support is None:
        return []
    lower, upper = np.asarray(support)
    return [*_y_type(result), f"Support of {name}: {lower:.10g} to {upper:.10g}"]


def _y_type(result: FrameFit) -> list[str]:
    y_type = result.posterior._y_type
    if y_type is None:
        return []
    kinds = {"rounded": f"rounded to {y_type.step:g}", "levels": "levels, only the values seen"}
    source = "" if y_type.declared else " (chosen by y_type='auto')"
    return [f"Type of {result._response_name}: {kinds.get(y_type.name, y_type.name)}{source}"]


def _caveats(result: FrameFit) -> list[str]:
    if not result._levels or has_atoms(result.posterior):
        return []
    return [
        "This fit treats each level as one number, and rounds its predictions to the nearest. "
        "Its chances are rough; a semiparametric model under the refined method estimates them."
    ]


def _units(result: FrameFit) -> list[str]:
    columns = zip(result._encoding.columns, result._encoding.kinds, strict=True)
    units = [f"{name} is in {times.UNITS[kind]}" for name, kind in columns if kind in times.UNITS]
    return [f"Units: {'; '.join(units)}."] if units else []


def summarize(result: FrameFit, level: float) -> Summary:
    fit, response = result.posterior, result._response_name
    tables = [_coefficients(each, result.coefficient_names, level) for each in result.posteriors]
    taus = result._taus
    summary = Summary(pd.concat(tables, keys=taus, names=["tau"]) if len(tables) > 1 else tables[0])
    dropped = f" ({result.num_dropped:,} dropped for missing values)" if result.num_dropped else ""
    summary._above = [
        f"{fit.model}: {result.formula}",
        f"Method: {fit.method}" + (f"; tau: {', '.join(map(str, taus))}" if taus else ""),
        f"Rows used: {result.num_rows:,}{dropped}",
        *_response(result),
        *_diagnostics(fit),
    ]
    unit = (
        "a quantile of g({}), in units of the noise scale"
        if taus
        else "g({}), in noise standard deviations"
    )
    summary._below = [
        f"Latent scale: a coefficient is the change per unit in "
        f"{unit.format(response)}; g is increasing. {result._traits.slope_note}".strip(),
        *_units(result),
        *_caveats(result),
        f"Intervals: {100 * level:g}% highest posterior density.",
    ]
    return summary
