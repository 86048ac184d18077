"""A case, which is a design with a known truth, and the data sets simulated from it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import stats

LAWS = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "gumbel_min": stats.gumbel_l,
    "gumbel_max": stats.gumbel_r,
}
# Latent values are resolved on this grid, whose step is far below any standard error.
GRID = np.linspace(-20, 20, 4001)


@dataclass
class Sample:
    """One data set. A row's y lies from `lower` to `upper`, and only the `seen` rows are fitted."""

    z: np.ndarray
    group_effects: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    seen: np.ndarray
    weights: np.ndarray
    entry: np.ndarray | float = -np.inf  # It is on the latent scale.


@dataclass
class Case:
    """y = response(Σ signals + group effect + spread·noise), and how to fit and question it.

    The noise has mean 0 and sd 1. All data sets of a case share its columns.
    """

    seed: int
    index: int
    rng: np.random.Generator
    features: list[str] = field(default_factory=list)

    # These make the data.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    signals: dict[str, Callable] = field(default_factory=dict)
    law: str = "normal"
    treated_spread: float = 1.0
    group_sd: float = 0.0
    correlation: float = 0.0  # It is that of the noise's normal scores within a cluster.
    response: Callable = np.asarray
    hiding: list[Callable] = field(default_factory=list)  # Each censors or drops rows of a sample.
    editing: list[Callable] = field(default_factory=list)  # Each returns a changed frame.

    # These make the call. `terms` maps each term to what stands for it in the reference.
    left_side: str = "y"
    terms: dict[str, str | None] = field(default_factory=dict)
    options: dict[str, object] = field(default_factory=dict)
    fit: Callable | None = None  # It takes the place of `sj.fit`.

    # These judge the answers.
    questions: list = field(default_factory=list)
    least_sets: int = (
        1  # Each question is asked of this many data sets, even if it raises no doubt.
    )
    takes: tuple[
        str, ...
    ] = ()  # The model must accept these options, and may refuse others by name.
    expected: list[str] = field(default_factory=list)  # The fit must give a warning like each.
    excuses: list[tuple[str, tuple[str, ...]]] = field(default_factory=list)

    _designs: dict[tuple, np.ndarray] = field(default_factory=dict)

    def has(self, *names: str) -> bool:
        """Whether the case has any of these features."""
        return any(name in self.features for name in names)

    @property
    def n(self) -> int:
        return len(self.columns["x"])

    @property
    def formula(self) -> str:
        return f"{self.left_side} ~ {' + '.join(self.terms)}"

    @cached_property
    def noise(self):
        law = LAWS[self.law]
        return law(loc=-law.mean() / law.std(), scale=1 / law.std())

    @cached_property
    def design(self) -> pd.DataFrame:
        """The reference's model matrix."""
        return model_matrix(
            " + ".join(filter(None, self.terms.values())), pd.DataFrame(self.columns)
        )

    def design_at(self, column: str, value: float) -> np.ndarray:
        if (column, value) not in self._designs:
            frame = pd.DataFrame(self.columns | {column: value})
            self._designs[column, value] = self.design.model_spec.get_model_matrix(frame).to_numpy(
                float
            )
        return self._designs[column, value]

    def location(self, **values: float) -> np.ndarray:
        """Each row's latent mean without its group's effect, with some columns set to `values`."""
        return sum(
            (signal(self.columns | values) for signal in self.signals.values()), np.zeros(self.n)
        )

    def spread(self, **values: float) -> np.ndarray:
        return np.where((self.columns | values)["treated"], self.treated_spread, np.ones(self.n))

    def quantile(self, q: float) -> float:
        """Roughly that quantile of y over all rows, for placing limits and thresholds."""
        z = self.location() + np.hypot(1, self.group_sd) * self.noise.rvs(self.n, self.rng)
        return float(self.response(np.quantile(z, q)))

    def sample(self, repeat: int) -> Sample:
        rng = np.random.default_rng([self.seed, self.index, repeat + 1])
        group = self.columns["g"]
        shared = rng.normal(size=group.max() + 1)[group]
        own = rng.normal(size=self.n)
        scores = np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * own
        group_effects = self.group_sd * shared
        z = self.location() + group_effects + self.spread() * self.noise.ppf(stats.norm.cdf(scores))
        y = self.response(z).astype(float)
        sample = Sample(z, group_effects, y, y, np.ones(self.n, bool), np.ones(self.n))
        for hide in self.hiding:
            hide(sample, rng)
        return sample

    def frame(self, sample: Sample) -> pd.DataFrame:
        """What the library is given."""
        ends = {"y": sample.lower, "upper": sample.upper, "event": sample.lower == sample.upper}
        if np.ndim(sample.entry):
            ends["start"] = self.response(sample.entry)
        frame = pd.DataFrame(self.columns | ends | {"w": sample.weights})[sample.seen]
        for edit in self.editing:
            frame = edit(frame)
        return frame
