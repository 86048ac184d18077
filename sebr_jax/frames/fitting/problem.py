"""One regression from a frame: its matrices, the call of its sampler, and its `Result`."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.extras import require
from sebr_jax.core.randomness import as_key
from sebr_jax.core.records import on_the_host
from sebr_jax.core.typing import Seed
from sebr_jax.engine import registry
from sebr_jax.frames.fitting import named_priors
from sebr_jax.frames.fitting.fitted import FrameFit, RowClusters, RowWeights
from sebr_jax.frames.syntax.roles import Structure, has_roles
from sebr_jax.transform.response.time_grid import time_grid

if TYPE_CHECKING:
    from pandas import DataFrame, Index

    from sebr_jax.frames.design.encoding import Design, Encoding

F = TypeVar("F", bound=FrameFit)

FIT_ARGUMENTS = (
    "model",
    "seed",
    "spread",
    "weights",
    "sampling_weights",
    "cluster",
    "by",
    "executor",
    "n_jobs",
)
"""These are the arguments of `fit` itself, one of which a misspelt option may be meant for."""
_IN_FORMULA = {
    "upper": "which rows are censored: write Surv(time, event) ~ … or Between(lower, upper) ~ …",
    "entry": "when each row entered: write Surv(start, stop, event) ~ …",
    "strata": "what the strata are: write y ~ x + strata(site)",
    "num_strata": "what the strata are: write y ~ x + strata(site)",
}


class Problem(NamedTuple):
    encoding: "Encoding"
    data: "DataFrame"
    rows: "Index"
    matrices: list[np.ndarray]
    """One for each part of the right side."""
    y: np.ndarray
    weights: RowWeights | None
    num_dropped: int
    model: str
    options: dict[str, Any]
    seed: int
    clusters: RowClusters | None

    @property
    def row_arguments(self) -> dict[str, Any]:
        """The sampler's arguments, besides X and y, that have a value for each row."""
        arguments: dict[str, Any] = {
            "upper": self.encoding.upper(self.data, self.data.index),
            "entry": self.encoding.entry(self.data, self.data.index),
            "cluster": self.clusters and self.clusters.codes,
        }
        if self.weights:
            arguments[self.weights.argument] = self.weights.values
        if strata := self.encoding.strata:
            codes = self.matrices[-1][:, 0].astype(int)
            arguments["strata"] = require("pandas", "formula").Categorical.from_codes(codes, strata)
        return {name: each for name, each in arguments.items() if each is not None}

    @property
    def own_options(self) -> dict[str, Any]:
        """The options that follow from these rows."""
        parts = self.encoding.covariates
        terms = Structure.of(parts).arguments if has_roles(parts) else {}
        new: dict[str, Any] = {
            name: each for name, each in terms.items() if name not in self.options
        }
        if prior := self.options.get("prior"):
            new["prior"] = named_priors.by_columns(prior, self.encoding, self.data)
        return new | self._response_options

    @property
    def _response_options(self) -> dict[str, Any]:
        has_bounds = self.encoding.response_levels and registry.lookup(self.model).takes("support")
        if has_bounds and self.options.get("method") != "paper":
            if self.options.get("y_type", "auto") not in ("auto", "levels"):
                raise ValueError(
                    f"y_type is {self.options['y_type']!r}, but the response has levels. Leave "
                    "y_type out, or make the response a number."
                )
            return {"y_type": "levels"}
        if has_bounds and "support" not in self.options:
            return {"support": (float(self.y.min()), float(self.y.max()))}
        if self.encoding.censored and self.options.get("y_type", "auto") == "auto":
            grid = time_grid(self.y, self.row_arguments["upper"])
            return {"y_type": grid} if grid and self.options.get("method") != "paper" else {}
        return {}

    def named_matrices(self) -> list["DataFrame"]:
        pd = require("pandas", "formula")
        pairs = zip(self.matrices, self.encoding.covariates, strict=True)
        frames = [pd.DataFrame(matrix, columns=part.names) for matrix, part in pairs]
        if self.encoding.strata:
            return frames[:-1]
        return [pd.concat(frames, axis=1)] if has_roles(self.encoding.covariates) else frames

    def solve(self) -> tuple[Any, ...]:
        """A posterior for each τ, or just one."""
        sampler = registry.lookup(self.model)
        X, *mean = self.named_matrices()
        own = self.own_options | self.row_arguments
        with jax.enable_x64(True):
            return tuple(
                on_the_host(sampler.function(self.seed, X, self.y, *mean, **(each | own)))
                for each in options_by_tau(sampler, self.options)
            )

    def result(self, posteriors: tuple[Any, ...], kind: type[F]) -> F:
        """The fit with its rows, as `kind`. That is passed in, since a `Result` refits through here."""
        return kind(
            posteriors,
            _encoding=self.encoding,
            _data=self.data,
            num_dropped=self.num_dropped,
            _weights=self.weights,
            _options=self.options | self.own_options,
            _seed=self.seed,
            _index=self.rows,
            _clusters=self.clusters,
        )


def options_by_tau(sampler: registry.Sampler, options: dict[str, Any]) -> list[dict[str, Any]]:
    """The options of each call of the sampler: one for each τ, in increasing order."""
    if not sampler.traits.quantile or not np.ndim(options.get("tau", 0.5)):
        return [options]
    taus = {float(checks.as_scalar(each, "tau", float, upper=1)) for each in options["tau"]}
    if not taus:
        raise ValueError("tau is empty; pass at least one level.")
    return [options | {"tau": tau} for tau in sorted(taus)]


def plain_options(sampler: registry.Sampler, options: dict[str, Any]) -> dict[str, Any]:
    """The options as plain copies, which a file can hold and the caller cannot change later."""
    for name, advice in _IN_FORMULA.items():
        if name in options:
            raise ValueError(f"A formula says itself {advice}, and leave {name}= out.")
    options = sampler.without_lacking(options)
    sampler.require_known(options, also=FIT_ARGUMENTS)
    if "prior" in options:
        options = options | {"prior": named_priors.plain_prior(options["prior"])}
    return {name: _plain(value) for name, value in options.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple | range):
        items = [_plain(each) for each in value]
        return items if isinstance(value, list) else tuple(items)
    if hasattr(value, "__array__"):
        return np.array(value) if np.ndim(value) > 1 else np.asarray(value).tolist()
    return value


def plain_seed(seed: Seed) -> int:
    """The integer that gives the same draws."""
    high, low = np.asarray(as_key(seed)).tolist()
    return high * 2**32 + low


def check_parts(design: "Design", sampler: registry.Sampler) -> None:
    """Refuse a formula that the sampler cannot fit."""
    encoding = design.encoding
    if any(part.factors for part in encoding.covariates) and all(
        (X == 1).all() for X in design.matrices
    ):
        raise ValueError(f"No covariate of {encoding.formula!r} varies; for none, write y ~ 1.")
    features = {"strata": encoding.strata, "entry": encoding.is_late, "upper": encoding.censored}
    for name, is_used in features.items():
        if is_used and not sampler.takes(name):
            raise ValueError(registry.refusal(sampler.name, name))
    num_parts = len(encoding.covariates) - bool(encoding.strata)
    if not has_roles(encoding.covariates) and num_parts > len(sampler.traits.covariates):
        raise ValueError(
            f"The formula {encoding.formula!r} has too many parts. Only a Gaussian process takes "
            "a bar, as in 'y ~ locations | linear mean'."
        )
