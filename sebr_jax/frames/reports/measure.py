"""The contrasts of one quantity between the values of a column: corrected, or the model's own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.frames.reports import superiority
from sebr_jax.frames.reports.correction import misfit
from sebr_jax.frames.reports.correction.averages import NoCorrection
from sebr_jax.frames.reports.correction.contrasts import OneStep
from sebr_jax.frames.reports.correction.outcomes import Outcome, outcome_of
from sebr_jax.frames.reports.correction.overlap import warn_of_overlap
from sebr_jax.frames.reports.correction.sample import Sample
from sebr_jax.frames.reports.population import Patterns
from sebr_jax.frames.reports.quantities import Quantity
from sebr_jax.posterior.correction.contrast import Contrast
from sebr_jax.posterior.totals import Total, totals_by_part


@dataclass(frozen=True)
class Measure:
    """Both kinds of contrast come as a list: for each value after the first, one for each group."""

    sample: Sample
    quantity: Quantity
    ratio: bool

    @cached_property
    def _outcomes(self) -> list[Outcome]:
        return [outcome_of(self.sample, each) for each in self._parts]

    @cached_property
    def _totals(self) -> list[Total]:
        return [each.prepare(self.sample.result) for each in self._parts]

    @property
    def _parts(self) -> tuple[Quantity, ...]:
        return self.quantity.thresholds or (self.quantity,)

    def corrected(
        self, patterns: Patterns, values: pd.Series, shown: list[str], robust: bool | None
    ) -> list[Contrast] | None:
        """None if this column has no correction."""
        fit = self.sample.fit
        name = fit._encoding.label(patterns.alias)
        try:
            steps = [OneStep(self.sample, patterns, values, each) for each in self._outcomes]
            if self.quantity.thresholds:
                found = [superiority.corrected(steps, *at, self.ratio) for at in steps[0].places]
            else:
                found = [steps[0].corrected(*at, self.ratio) for at in steps[0].places]
        except NoCorrection as cause:
            if robust:
                raise ValueError(
                    f"robust=True, but the effect of {name} has no correction: {cause}. Leave robust "
                    "out, for the model's own answer."
                ) from None
            if not fit._defines_groups(patterns.alias):
                checks.warn(f"The effect of {name} is model-based, and has no correction: {cause}.")
            return None
        warn_of_overlap(steps[-1], shown)
        return found

    def model_based(self, patterns: Patterns, values: pd.Series) -> list[Contrast]:
        groups = [(each, patterns.shares[None, each]) for each in patterns.members]
        reference, *others = (
            [[sums[0] for sums, _ in totals_by_part(total, X, groups)] for total in self._totals]
            for X in patterns.designs(self.sample.result, values)
        )
        return [
            self._joined(
                [Contrast.of(a[group], b[group]) for a, b in zip(reference, each, strict=True)]
            )
            for each in others
            for group in range(len(groups))
        ]

    def _joined(self, parts: list[Contrast]) -> Contrast:
        if self.quantity.thresholds:
            return superiority.model_based(parts, self.ratio)
        if not self.quantity.sign:
            return parts[0]
        # As in the summary, the estimate is the ratio at the mean of its log.
        log_ratio = self.quantity.sign * (parts[0].draws - parts[0].draws[0])
        with np.errstate(over="ignore"):
            return Contrast(np.exp(log_ratio.mean(axis=1)), np.exp(log_ratio), True)

    def warn_if_contradicted(self, patterns: Patterns, values: pd.Series) -> None:
        """A slope has its own test, that of proportionality. Rows that enter late are no sample of y."""
        is_late = self.sample.result._encoding.is_late
        if not (self.quantity.is_latent or self.quantity.thresholds or is_late):
            (outcome,), name = self._outcomes, self.quantity.name
            misfit.warn_if_contradicted(self.sample, patterns, values, outcome, name)
