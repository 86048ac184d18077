"""A fit with its encoding and its rows: what summaries, plots, exports and files are made from."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from sebr_jax.engine import registry
from sebr_jax.engine.protocol import Traits
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design.levels import LevelLaw, Levels
from sebr_jax.frames.syntax.roles import Structure

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series

    from sebr_jax.frames.design.encoding import Encoding, Part


class Rows(NamedTuple):
    """A frame, encoded. All but `complete` and `index` hold only its complete rows."""

    X: np.ndarray
    y: Any
    """The response, or the codes of its levels; None unless it was asked for."""
    data: "DataFrame"
    complete: np.ndarray
    index: "Index"
    upper: Any = None
    """The upper ends of a censored response, of which y holds the lower."""
    entry: Any = None

    def limits(self, chosen: Any = slice(None)) -> dict[str, Any]:
        """The arguments `upper` and `entry` of these rows, as far as they have them."""
        given = {"upper": self.upper, "entry": self.entry}
        return {name: each[chosen] for name, each in given.items() if each is not None}


@dataclass(frozen=True, eq=False)
class RowWeights:
    values: np.ndarray
    argument: str
    """How a sampler takes them: "weights" or "sampling_weights"."""
    column: str | None
    """The name of their column; None if they came as an array."""

    def of(self, rows: np.ndarray) -> "RowWeights":
        return RowWeights(self.values[rows], self.argument, self.column)


@dataclass(frozen=True, eq=False)
class RowClusters:
    codes: np.ndarray
    """From 0, with no gap; −1 for a row of a frame that has no label."""
    column: str | None
    """The name of their column; None if they came as an array."""

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def of(self, rows: np.ndarray) -> "RowClusters":
        """Of these rows, all of which have a label."""
        return RowClusters(np.unique(self.codes[rows], return_inverse=True)[1], self.column)


@dataclass(frozen=True, eq=False, repr=False)
class FrameFit:
    posteriors: tuple[Any, ...]
    """One `Posterior`, or one for each τ in increasing order."""
    _encoding: "Encoding"
    _data: "DataFrame"
    num_dropped: int
    """How many rows were left out for a missing value."""
    _weights: RowWeights | None = None
    """The weights of the rows of `_data`, all positive."""
    _options: dict[str, Any] | None = None
    """With `_seed`, what a refit passes to the sampler. Files of format 1 have neither."""
    _seed: int | None = None
    _index: "Index | None" = dataclasses.field(default=None, metadata={"stored": False})
    """The frame's labels of the rows of `_data`. A file does not keep them."""
    _clusters: RowClusters | None = None

    @property
    def posterior(self) -> Any:
        """The `Posterior`; with several τ, the one nearest the median."""
        return min(self.posteriors, key=lambda each: abs(getattr(each, "tau", 0.5) - 0.5))

    @property
    def formula(self) -> str:
        """The formula that was fitted."""
        return self._encoding.formula

    @property
    def model(self) -> str:
        """The name of the sampler."""
        return self.posterior.model

    @property
    def num_rows(self) -> int:
        """How many rows were fitted."""
        return len(self._data)

    @property
    def coefficient_names(self) -> list[str]:
        """The name of each column of `theta`."""
        return [name for part in self._linear_parts for name in part.names]

    @property
    def theta(self) -> np.ndarray:
        """Draws of the coefficients, (draws, coefficients)."""
        # The null model's column of ones has no coefficient.
        return self.posterior.theta[:, : len(self.coefficient_names)]

    @property
    def _linear_parts(self) -> list["Part"]:
        parts = self._encoding.covariates[1 if self._traits.locations else 0 :]
        return [part for part in parts if part.factors and not part.role]

    @property
    def _structure(self) -> Structure:
        return Structure.of(self._encoding.covariates)

    @property
    def _traits(self) -> Traits:
        return registry.lookup(self.model).traits

    @property
    def _response_name(self) -> str:
        return self._encoding.response.names[0]

    @property
    def _levels(self) -> Levels | None:
        return self._encoding.response_levels

    @property
    def _taus(self) -> list[float]:
        return [float(each.tau) for each in self.posteriors if hasattr(each, "tau")]

    @property
    def _row_weights(self) -> np.ndarray:
        return self._weights.values if self._weights else np.ones(self.num_rows)

    def _training_y(self) -> np.ndarray:
        return self._encoding.y(self._data, self._data.index)

    def _training_upper(self) -> np.ndarray | None:
        return self._encoding.upper(self._data, self._data.index)

    def _defines_groups(self, alias: str) -> bool:
        parts = self._encoding.covariates
        return any(
            alias in each.aliases for each in parts if each.role and each.role.kind == "group"
        )

    def _has(self, name: str) -> bool:
        return name in self._encoding.columns

    def _column(self, name: str, frame: Any, advice: str) -> "Series":
        """Labels to group by: a column of the frame, or else of the fitted rows, with dates as dates."""
        from sebr_jax.frames.columns import reading

        if frame is not None:
            column = reading.find_column(reading.as_frame(frame, [name]), name)
            if not self._has(name):  # the fit has judged the labels of its own columns
                reading.warn_of_likely_typos(column)
            return column
        if not self._has(name):
            raise ValueError(
                f"The fit keeps only the columns of its formula, {self._encoding.columns[:MOST_LISTED]}. "
                f"To use {name!r}, {advice}."
            )
        alias = self._encoding.alias(name)
        column = self._data[alias]
        values = self._encoding.with_dates(alias, column.to_numpy())
        return type(column)(values).dt.round("s") if values.dtype.kind == "M" else column

    def _law(self, posterior: Any = None) -> Any:
        """What predicts: the posterior, or for a response with levels its law on their codes."""
        posterior = self.posterior if posterior is None else posterior
        return LevelLaw(posterior, self._levels) if self._levels else posterior

    def _training_rows(self) -> Rows:
        return self._encode(self._data, self._data.index, with_response=True)

    def _new_rows(self, frame: Any, with_response: bool) -> Rows:
        parts = self._encoding.covariates
        if with_response:
            parts = [*parts, self._encoding.response]
        return self._encode(*self._read(frame, parts), with_response)

    def _read(self, frame: Any, parts: list["Part"]) -> tuple["DataFrame", "Index"]:
        """As `Encoding.read`, with each label in the type that the fitted rows gave it."""
        from sebr_jax.frames.design.new_labels import with_known_labels

        data, index = self._encoding.read(frame, parts)
        return with_known_labels(self._encoding, data, self._data), index

    def _without_event(self) -> Self:
        """The fit with the time alone as the response of new rows, if its own is a `Surv`."""
        censored = self._encoding.censored
        if not censored or censored.function != "Surv":
            return self
        time = dataclasses.replace(self._encoding.response, terms=[[censored.first]])
        return dataclasses.replace(
            self, _encoding=dataclasses.replace(self._encoding, response=time)
        )

    def _encode(self, data: "DataFrame", index: "Index", with_response: bool) -> Rows:
        encoding = self._encoding
        complete = ~encoding.missing(data).any(axis=1).to_numpy()
        labels = index
        if not complete.all():
            data, labels = data[complete], index[complete]
        X = encoding.matrix(encoding.covariates, data, labels)
        y = encoding.y(data, labels) if with_response and len(data) else None
        limits = () if y is None else (encoding.upper(data, labels), encoding.entry(data, labels))
        return Rows(X, y, data, complete, index, *limits)

    def _strata_of(self, X: np.ndarray) -> np.ndarray:
        """The number of each row's stratum. Without strata, all rows are in one."""
        return X[:, -1].astype(int) if self._encoding.strata else np.zeros(len(X), int)

    @property
    def _by_stratum(self) -> dict[str, Any]:
        """The law of each stratum under its label; without strata, the one law under no label."""
        strata = self._encoding.strata
        return {each: self._law(self.posterior.stratum(each)) for each in strata} or {
            "": self._law()
        }


Label = tuple[Any, ...]
"""A group's value in each of the columns that define the groups."""


@dataclass(frozen=True, eq=False, repr=False)
class GroupFits:
    _by: tuple[str, ...]
    _fits: dict[Label, Any]
    """A `FrameFit` for each group that has one."""
    _failures: dict[Label, str]
    _warnings: dict[Label, list[str]]
