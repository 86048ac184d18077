"""The table of coefficients, with the notes that make it readable."""

import functools
import html
import textwrap
from collections import Counter
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sebr_jax.frames.columns import times
from sebr_jax.frames.design.levels import has_atoms, support_of
from sebr_jax.frames.fitting.fitted import FrameFit, GroupFits, Label
from sebr_jax.frames.fitting.named_priors import described
from sebr_jax.frames.reports import additive_tables, joint_tests, proportionality
from sebr_jax.frames.reports.draw_statistics import statistics
from sebr_jax.frames.reports.slope_scale import noise_name, ratio_columns, scale_of
from sebr_jax.transform.response.limits import count_kinds

_LINE_WIDTH = 100
_NUMBER_FORMAT = "{:.4g}".format
"""Numbers are shown to four significant digits; further digits would be Monte Carlo error."""


class Summary(pd.DataFrame):
    """A data frame that prints with lines above and below. Operations on it give plain frames."""

    _metadata: ClassVar[list[str]] = ["_above", "_below", "_most_rows", "blocks"]
    blocks: Mapping[str, pd.DataFrame] = MappingProxyType({})
    """The joint tests and an additive fit's other tables, by their titles."""
    _most_rows: int | None = None

    @property
    def _layout(self) -> dict[str, Any]:
        return {"float_format": _NUMBER_FORMAT, "max_rows": self._most_rows}

    def __repr__(self) -> str:
        table = self.to_string(**self._layout) if len(self) else "(no linear coefficients)"
        notes = [textwrap.fill(line, _LINE_WIDTH) for line in self._below]
        for title, block in self.blocks.items():
            table += f"\n\n{title}\n{block.to_string(**self._layout)}"
        return "\n".join([*self._above, "", table, "", *notes])

    def _repr_html_(self) -> str:
        above, below = (
            "<br>".join(map(html.escape, lines)) for lines in (self._above, self._below)
        )
        table = self.to_html(**self._layout)
        for title, block in self.blocks.items():
            table += f"<p><strong>{title}</strong></p>{block.to_html(**self._layout)}"
        return f"<div><p>{above}</p>{table}<p>{below}</p></div>"


def _coefficients(fit: Any, count: int, level: float) -> dict[str, np.ndarray]:
    """The columns of the table. The null model's column of ones has no coefficient."""
    columns = statistics(fit.theta, level) | {"prob_positive": (fit.theta > 0).mean(axis=0)}
    if hasattr(fit, "inclusion"):
        columns["inclusion"] = fit.inclusion
    columns |= {name: value for name, value in fit.diagnostics.items() if name in ("ess", "r_hat")}
    columns |= ratio_columns(scale_of(fit), columns)
    return {name: each[:count] for name, each in columns.items()}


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
        medians = (
            f"{name} {', '.join(f'{value:.3g}' for value in np.median(draws, axis=0).flat)}"
            for name, draws in fit.hyperparameters.items()
        )
        lines.append("Kernel: " + "; ".join(medians))
    return lines


def _response(result: FrameFit) -> list[str]:
    name = result._response_name
    if result._levels:
        pairs = zip(result._levels.labels, result._levels.counts, strict=True)
        return [f"Levels of {name} (rows): " + " < ".join(f"{label} ({n:,})" for label, n in pairs)]
    # Strata may each have their own type and support, which take a curve for each to find.
    if result._encoding.strata or (support := support_of(result.posterior)) is None:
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


def _weights(results: list[FrameFit]) -> list[str]:
    weights = results[0]._weights
    if not weights:
        return []
    kind = "Sampling weights" if weights.argument == "sampling_weights" else "Frequency weights"
    total = sum(each._row_weights.sum() for each in results)
    return [f"{kind}: {weights.column or 'an array'} (total {total:,.10g})"]


def _clusters(results: list[FrameFit]) -> list[str]:
    clusters = [each._clusters for each in results if each._clusters]
    if not clusters:
        return []
    counts = sorted({each.count for each in clusters})
    span = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
    where = " in each group" if len(results) > 1 else ""
    return [f"Clusters: {span}{where}, by {clusters[0].column or 'an array'}"]


def _rows(results: list[FrameFit]) -> list[str]:
    dropped = sum(each.num_dropped for each in results)
    note = f" ({dropped:,} dropped for missing values)" if dropped else ""
    return [
        f"Rows used: {sum(each.num_rows for each in results):,}{note}",
        *_weights(results),
        *_clusters(results),
        *_censoring(results),
    ]


def _strata(result: FrameFit) -> list[str]:
    if not result._encoding.strata:
        return []
    rows, values = (result.posterior._reports[name] for name in ("num_rows", "num_values"))
    silent = f"; {count:,} say nothing of the slopes" if (count := (values < 2).sum()) else ""
    sizes = " to ".join(dict.fromkeys(f"{each:,.0f}" for each in (rows.min(), rows.max())))
    return [f"Strata: {len(rows):,}, of {sizes} rows, each with its own g{silent}"]


def _entry(result: FrameFit) -> list[str]:
    if not result._encoding.is_late:
        return []
    first = np.unique(result.posterior._reports["earliest_entry"])
    is_date = result._encoding.response_kind in times.DATES
    shown = [
        f"{pd.to_datetime(each, unit='D').round('s')}" if is_date else f"{each:.6g}"
        for each in first
    ]
    whose = shown[0] if len(first) == 1 else f"its stratum's ({shown[0]} to {shown[-1]})"
    return [
        f"Delayed entry: the law of {result._response_name} is given that it exceeds the earliest "
        f"entry, {whose}"
    ]


def _censoring(results: list[FrameFit]) -> list[str]:
    if not results[0]._encoding.censored:
        return []
    totals: Counter[str] = Counter()
    for each in results:
        totals.update(count_kinds(each._training_y(), each._training_upper(), 1))
    kinds = (
        f"{n:,} {name.removeprefix('rows_').replace('_', '-')}" for name, n in totals.items() if n
    )
    return [f"Censoring: {', '.join(kinds)}"]


def _heading(result: FrameFit) -> list[str]:
    fit, taus = result.posterior, result._taus
    law = f"tau: {', '.join(map(str, taus))}" if taus else f"noise: {noise_name(fit)}"
    prior = described(result, scale_of(fit).ratio, scale_of(fit).sign)
    return [f"{fit.model}: {result.formula}", f"Method: {fit.method}; {law}", prior]


def _by_tau(result: FrameFit, tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, keys=result._taus, names=["tau"]) if len(tables) > 1 else tables[0]


def _table(results: dict[Label, FrameFit], by: tuple[str, ...], level: float) -> pd.DataFrame:
    """One frame for all groups and τ, since making a frame for each would take longer than the statistics."""
    parts, index = [], []
    for label, result in results.items():
        names, taus = result.coefficient_names, [(each,) for each in result._taus]
        for tau, fit in zip(taus if len(taus) > 1 else [()], result.posteriors, strict=True):
            parts.append(_coefficients(fit, len(names), level))
            index += [(*label, *tau, name) for name in names]
    levels = [*by, *["tau"] * (len(taus) > 1), "coefficient"]
    rows = pd.MultiIndex.from_tuples(index, names=levels)
    columns = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
    return pd.DataFrame(columns, rows if len(levels) > 1 else rows.get_level_values(0))


def _blocks(result: FrameFit, terms: joint_tests.Terms, level: float) -> dict[str, pd.DataFrame]:
    blocks = additive_tables.blocks(result, level)
    if terms:
        num_clusters = result._clusters.count if result._clusters else np.inf
        tests = [joint_tests.table(each, terms, num_clusters) for each in result.posteriors]
        blocks[joint_tests.TITLE] = _by_tau(result, tests)
    return blocks


def _notes(result: FrameFit, blocks: Mapping[str, pd.DataFrame], level: float) -> list[str]:
    scale, y = scale_of(result.posterior), result._response_name
    return [
        f"Latent scale: a coefficient is the change per unit in "
        f"{scale.unit.format(y=y)}; g is increasing. {result._traits.slope_note}".strip(),
        *([f"{scale.ratio}: {scale.direction.format(y=y)}"] if scale.ratio else []),
        *additive_tables.notes(result),
        *joint_tests.notes(blocks.get(joint_tests.TITLE)),
        *_units(result),
        *_caveats(result),
        f"Intervals: {100 * level:g}% highest posterior density.",
    ]


def summarize(result: FrameFit, level: float) -> Summary:
    summary = Summary(_table({(): result}, (), level))
    summary._above = [
        *_heading(result),
        *_rows([result]),
        *_strata(result),
        *_entry(result),
        *_response(result),
        *_diagnostics(result.posterior),
    ]
    summary.blocks = _blocks(result, joint_tests.wide_terms(result), level)
    summary._below = [*proportionality.notes(result), *_notes(result, summary.blocks, level)]
    return summary


def summarize_groups(groups: GroupFits, level: float) -> Summary:
    results = list(groups._fits.values())
    stacked = functools.partial(pd.concat, names=list(groups._by))
    summary = Summary(_table(groups._fits, groups._by, level))
    counts = [f"{len(results):,} fitted"]
    if groups._failures:
        counts.append(f"{len(groups._failures):,} FAILED (see .failures)")
    if groups._warnings:
        counts.append(f"{len(groups._warnings):,} with warnings (see .warnings)")
    summary._above = [
        *_heading(results[0]),
        f"Groups by {', '.join(groups._by)}: {'; '.join(counts)}",
        *_rows(results),
    ]
    # Finding the terms is slow, and groups with the same columns have the same ones.
    kinds = {each._encoding.names: each for each in results}
    terms = {names: joint_tests.wide_terms(each) for names, each in kinds.items()}
    blocks: dict[str, dict[Label, pd.DataFrame]] = {}
    for label, each in groups._fits.items():
        for title, block in _blocks(each, terms[each._encoding.names], level).items():
            blocks.setdefault(title, {})[label] = block
    summary.blocks = {title: stacked(tables) for title, tables in blocks.items()}
    notes = _notes(results[0], summary.blocks, level)
    summary._below = [*notes, "Each group has its own g and noise scale."]
    summary._most_rows = pd.get_option("display.max_rows")
    return summary
