"""A fit with its formula: frames in, frames and NumPy arrays out."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.extras import require
from sebr_jax.core.processes import workers
from sebr_jax.core.tracing import in_float64
from sebr_jax.core.typing import Data, Seed
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design.levels import Levels, ValueLaw, quantiles_of
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.kinds import KINDS
from sebr_jax.frames.reports import arviz
from sebr_jax.frames.storage import archive
from sebr_jax.transform.response.time_grid import finite_ends

if TYPE_CHECKING:
    from pandas import DataFrame

    from sebr_jax.frames.validation.cross_validation import CrossValidation


@dataclass(frozen=True, eq=False, repr=False)
class Result(FrameFit):
    """What `sebr_jax.fit` returns."""

    def summary(self, level: float = 0.95) -> "DataFrame":
        """Summarize the coefficients, on the latent scale.

        Args:
            level: Of the highest posterior density intervals.

        Returns:
            A frame of each coefficient's `mean`, `sd`, `hpd_lower`, `hpd_upper`, `prob_positive`
            and, where they apply, `inclusion`, `ess` and `r_hat`. Logistic noise adds `odds_ratio`,
            and "gumbel_min" `hazard_ratio`, from `ratio_lower` to `ratio_upper`. Its
            `blocks["Joint tests"]` has a row for each term of several columns, if there is one.
            Printed, it also describes the fit.
        """
        from sebr_jax.frames.reports.summary import summarize

        return summarize(self, level)

    def predict(self, frame: Any, level: float = 0.9, *, entry: Any = None) -> "DataFrame":
        """The predictive `mean`, `median`, and central interval from `lower` to `upper`.

        Quantile regression adds a column such as `quantile_0.9` for each τ; these never cross.
        A response with levels gives labels, adds the likeliest as `mode`, and has a `mean` only if
        they are numbers or truth values.

        Args:
            frame: The rows, as a pandas or Polars frame with the formula's columns.
            level: The chance that the interval holds y.
            entry: Condition on y > entry, as on survival to that time: one value, one for each row,
                or the name of a column.

        Returns:
            A frame on the rows' index. A row with a missing value gives NaN.
        """
        q = [0.5, *checks.interval_ends(level)]
        names = ["median", "lower", "upper", *(f"quantile_{tau:g}" for tau in self._taus)]
        entry = self._entry(frame, entry)
        if self._levels:
            return self._predict_levels(frame, self._levels, q, names)
        if entry is not None and self._taus:
            raise ValueError("A fitted quantile cannot be given an entry; use quantile(entry=).")

        def columns(X: np.ndarray, **given: Any) -> Any:
            quantiles = self.posterior.quantile(X, q, **given)
            mean = self.posterior.mean(X, **given)
            return np.vstack([mean, quantiles, *self._tau_quantiles(X, np.mean)])

        return self._table(frame, columns, ["mean", *names], entry=entry)

    def probabilities(self, frame: Any, *, per_draw: bool = False) -> Any:
        """The predictive chance of each level: of labels, or of a number whose `y_type` is "levels".

        Args:
            frame: The rows, as a pandas or Polars frame with the formula's columns.
            per_draw: Give posterior draws of the chances, in place of their average.

        Returns:
            A frame with a column for each level, or an array (draws, levels, rows).
        """
        law = self._law() if self._levels else self._law_of_values()
        if checks.as_flag(per_draw, "per_draw"):
            return self._draws(frame, law.probabilities, (len(law.levels.labels),))
        return self._table(frame, law.probabilities, law.levels.labels)

    def quantile(self, frame: Any, q: Data, *, per_draw: bool = False, entry: Any = None) -> Any:
        """Predictive quantiles.

        Args:
            frame: The rows.
            q: Probabilities, strictly between 0 and 1.
            per_draw: Give posterior draws of the quantiles of y given each row.
            entry: Condition on y > entry, as on survival to that time: one value, one for each row,
                or the name of a column.

        Returns:
            A frame with a column for each probability, or an array (draws, len(q), rows).
        """
        q = checks.as_vector(q, "q").tolist()
        method, entry = functools.partial(self._law().quantile, q=q), self._entry(frame, entry)
        if checks.as_flag(per_draw, "per_draw"):
            return self._decoded(self._draws(frame, method, (len(q),), entry=entry))
        return self._labelled(self._table(frame, method, q, entry=entry))

    def sample(self, frame: Any, seed: Seed = 0, *, entry: Any = None) -> np.ndarray:
        """Posterior predictive draws.

        Args:
            frame: The rows, as a pandas or Polars frame with the formula's columns.
            seed: A JAX key of either kind, or an int.
            entry: Condition on y > entry, as on survival to that time: one value, one for each row,
                or the name of a column.

        Returns:
            An array (draws, rows).
        """
        draws, method = (
            range(self.posterior.num_draws),
            functools.partial(self._law().predict, seed),
        )
        table = self._table(frame, method, draws, entry=self._entry(frame, entry))
        return self._decoded(table.to_numpy().T)

    def cdf(self, frame: Any, *, per_draw: bool = False, entry: Any = None) -> Any:
        """The predictive CDF at each row's own response; if censored, at its time or finite top.

        Args:
            frame: The rows, with their response. Of a `Surv`, only the time is needed.
            per_draw: Give posterior draws of the probability, in place of their average.
            entry: Condition on y > entry, as on survival to that time: one value, one for each row,
                or the name of a column.

        Returns:
            A series, or an array (draws, rows).
        """

        def at_response(X: np.ndarray, y: np.ndarray, upper: Any = None, **options: Any) -> Any:
            at = y if upper is None else np.where(upper < np.inf, upper, y)
            return self._law().cdf(X, at, **options)

        fit, entry = self._without_event(), self._entry(frame, entry)
        if checks.as_flag(per_draw, "per_draw"):
            return fit._draws(frame, at_response, with_response=True, entry=entry)
        return fit._table(frame, at_response, ["cdf"], with_response=True, entry=entry)["cdf"]

    def log_prob(self, frame: Any, *, per_draw: bool = False) -> Any:
        """The log predictive density of each row's response; for an atom, level or interval, its mass.

        Args:
            frame: The rows, with their response. Without the event of a `Surv`, each is taken to
                have had it, with a warning. With delayed entry, each is given that it outlived its start.
            per_draw: Give each draw's log likelihood.

        Returns:
            A series, or an array (draws, rows).
        """
        fit = self._without_event() if self._lacks_event(frame) else self
        if checks.as_flag(per_draw, "per_draw"):
            return fit._draws(frame, self._law().log_prob, with_response=True)
        table = fit._table(frame, self._law().log_prob, ["log_prob"], with_response=True)
        return table["log_prob"]

    def effect(
        self,
        column: str,
        values: Any = None,
        *,
        of: Any = "mean",
        ratio: bool = False,
        by: str | Sequence[str] | None = None,
        data: Any = None,
        level: float = 0.95,
        robust: bool | None = None,
        arms: bool = False,
        per_draw: bool = False,
    ) -> "DataFrame":
        """How y changes, on average over the rows, when a column is set to each of some values.

        Args:
            column: A column of the frame that the formula's right side uses.
            values: Two or more, each compared with the first. By default the levels of a
                category, and the quartiles of a number or date (its ends, if those are equal).
            of: "mean"; "median" or a probability, for the average of each row's own quantile;
                ("above", c), for the chance that y > c; or ("restricted_mean", t), for the mean of
                min(y, t). For a response of durations or dates, c and t may be such too.
                "superiority" is the chance that a row with the one value has a greater y than a row
                with the other, and ("superiority", t) that for min(y, t). "odds_ratio",
                "hazard_ratio" and "latent" compare f(x) through all the column's terms. Their
                correction is a sandwich, for which `sblm` is fitted once more.
            ratio: Divide the two averages, in place of subtracting them. Superiority gives its odds.
            by: One or more columns, within each of whose values the rows are averaged.
            data: Rows to average over, in place of the fitted rows. They are weighted if they have
                the fit's weight column.
            level: Of the central credible interval.
            robust: Correct the effect by the fitted rows' residuals, so that it survives a wrong
                model. By default that is done wherever it can be, which is not for a quantile, the
                mean of a censored response or, on y's scale, `data`. True makes those an error, and
                False gives the model's own answer. A correction outweighs a stated prior, so a fit
                with `prior=` has none by default.
            arms: Give each value's own average too, before the contrasts.
            per_draw: Give posterior draws, in place of their summary.

        Returns:
            A frame with `estimate`, `lower` and `upper`, indexed by contrast, and then by `by`.
            Its `columns.name` says whether it is corrected or model-based. With `per_draw`, a frame
            with a row for each draw and a column for each contrast.

        Examples:
            >>> import sebr_jax as sj
            >>> data = sj.simulate(0, n=60, p=3, design="box-cox", n_test=5)
            >>> frame = {"cost": data.y, "age": data.X[:, 0], "dose": data.X[:, 1]}
            >>> effect = sj.fit("cost ~ age + dose", frame).effect("dose", (0, 1), of="median")
            >>> effect.columns.tolist()
            ['estimate', 'lower', 'upper']
        """
        from sebr_jax.frames.reports.effects import effect_table

        if not isinstance(column, str):
            raise ValueError(f"column must be one name, not {column!r:.80}; effects() gives all.")
        options: dict[str, Any] = {"of": of, "ratio": ratio, "by": by, "data": data}
        options |= {"robust": robust, "arms": arms, "per_draw": per_draw}
        table = effect_table(self, {column: values}, level=level, **options).droplevel(0)
        return table.T if per_draw else table

    def effects(
        self,
        *,
        of: Any = "mean",
        ratio: bool = False,
        by: str | Sequence[str] | None = None,
        data: Any = None,
        level: float = 0.95,
        robust: bool | None = None,
    ) -> "DataFrame":
        """The `effect` of every covariate but the grouping factors and strata, at its default values.

        Args:
            of: The mean, a quantile or a chance, as for `effect`.
            ratio: Divide the two averages, in place of subtracting them.
            by: One or more columns, within each of whose values the rows are averaged.
            data: Rows to average over, in place of the fitted rows.
            level: Of the central credible intervals.
            robust: Whether to correct them, as for `effect`.

        Returns:
            A frame with `estimate`, `lower` and `upper`, indexed by covariate, contrast and `by`.
        """
        from sebr_jax.frames.reports.effects import effect_table

        return effect_table(
            self, None, of=of, ratio=ratio, by=by, data=data, level=level, robust=robust
        )

    def proportionality(self) -> "DataFrame":
        """Test, for each term, that its slope is the same at every level of y.

        That is proportional odds under logistic noise, and proportional hazards under "gumbel_min".
        `plot("slopes")` shows how a slope changes. Smooth terms are adjusted for, and not tested.

        Returns:
            A frame with a row for each term. `trend` is the score statistic for a slope that rises or
            falls steadily, and `chi_square` that for any change, on `df` degrees of freedom. The
            `p_value` is for the more significant of the two, and allows for that choice.
        """
        from sebr_jax.frames.reports import proportionality

        return proportionality.table(self)

    def cross_validate(
        self,
        folds: int = 10,
        *,
        groups: Any = None,
        level: float = 0.9,
        seed: Seed = 0,
        n_jobs: int | None = None,
    ) -> "CrossValidation":
        """Refit without each fold in turn, with the same options, and score the rows left out.

        Args:
            folds: How many folds; at most one for each row or group.
            groups: To hold out whole groups: a label for each fitted row, or a column of the formula.
                By default the fit's clusters, if it has any.
            level: Of the predictive intervals whose coverage is counted.
            seed: For the folds, and for the draws behind the CRPS.
            n_jobs: How many local processes share the folds.
                As in scikit-learn, -1 is one for each core. Results do not depend on it.

        Returns:
            An object whose `rows` has each row's `log_score`, `crps`, `coverage` and `concordance`, and whose
            `summary()` has their means and standard errors.
        """
        from sebr_jax.frames.validation.cross_validation import cross_validate
        from sebr_jax.frames.validation.folds import Folds

        assigned = Folds.of(self, folds, groups, seed)
        with workers(n_jobs) as executor:
            return cross_validate(self, assigned, level=level, seed=seed, executor=executor)

    def g(self, t: Data, *, stratum: Any = None) -> np.ndarray:
        """Draws of the transformation. At a label, the threshold above its level.

        Args:
            t: Values or labels of the response, (len,).
            stratum: With strata, the label of one; of several columns, a tuple.

        Returns:
            An array (draws, len).
        """
        encoding = self._encoding
        t = encoding.response_codes(t) if self._levels else encoding.response_numbers(t)
        return in_float64(self._law_in(stratum).g, t)

    def g_inv(self, z: Data, *, stratum: Any = None) -> np.ndarray:
        """Draws of the inverse of g.

        Args:
            z: Latent values, (len,), or (draws, len) for each draw's own.
            stratum: With strata, the label of one; of several columns, a tuple.

        Returns:
            Values or labels of the response, (draws, len).
        """
        return self._decoded(in_float64(self._law_in(stratum).g_inv, z))

    def group_effects(self, factor: str | None = None, level: float = 0.95) -> "DataFrame":
        """The effect of each level of a grouping factor, on the latent scale.

        Args:
            factor: Its name in the formula, such as "clinic" or "school:class". It may be left out
                if there is only one.
            level: Of the highest posterior density intervals.

        Returns:
            `mean`, `sd`, `hpd_lower` and `hpd_upper` by level, and by effect if a level has several.
        """
        from sebr_jax.frames.reports.additive_tables import group_effects

        return group_effects(self, factor, level)

    def plot(self, kind: str = "transformation", **options: Any) -> Any:
        """Draw one of the plots of `sebr_jax.plots`.

        Args:
            kind: The name of its function, such as "check", "effects" or "curve".
            **options: That function's own.

        Returns:
            The Matplotlib axes, or the figure of a plot with several panels.
        """
        return KINDS[checks.as_choice(kind, "kind", list(KINDS))](self, **options)

    def to_arviz(self, seed: Seed = 0) -> Any:
        """The draws, predictive draws at the training rows, and the observed response.

        Args:
            seed: For the predictive draws.

        Returns:
            An `InferenceData`, or with ArviZ 1 a `DataTree`.
        """
        return arviz.to_arviz(self, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its encoding and its training rows to one file; `sebr_jax.load` reads it.

        Args:
            path: The file to write.
        """
        archive.save(self, path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _lacks_event(self, frame: Any) -> bool:
        """Whether a frame has no column of a `Surv`'s event, which it then warns of."""
        from sebr_jax.frames.columns.reading import as_frame, column_name

        aliases = set(self._encoding.response.aliases)
        aliases -= set(self._without_event()._encoding.response.aliases)
        names = sorted(map(self._encoding.label, aliases))
        if not names:
            return False
        columns = as_frame(frame, names)
        if any(column_name(name, columns) in columns for name in names):
            return False
        checks.warn(f"The frame has no column {names[0]!r}, so each row is scored as an event.")
        return True

    def _law_in(self, stratum: Any) -> Any:
        from sebr_jax.frames.columns.categories import as_level
        from sebr_jax.frames.design.cells import stratum_label

        strata = self._encoding.strata
        if (stratum is None) == bool(strata):
            own = f"Each stratum has its own g, so pass stratum= one of {strata[:MOST_LISTED]}."
            raise ValueError(own if strata else "The fit has no strata, so leave stratum= out.")
        if not strata:
            return self._law()
        cell = tuple(map(as_level, stratum if isinstance(stratum, tuple) else [stratum]))
        return self._law(self.posterior.stratum(stratum_label(cell)))

    def _entry(self, frame: Any, given: Any) -> np.ndarray | None:
        """The argument `entry`, as a number for each row of the frame."""
        from sebr_jax.frames.columns import reading

        if given is None:
            return None
        if self._levels:
            raise ValueError("A response with levels takes no entry; use probabilities.")
        frame = reading.as_frame(frame)
        if isinstance(given, str):
            self._encoding.require_plain_start(given)
            given = reading.find_column(frame, given)
        if np.ndim(given) and np.shape(given) != (len(frame),):
            raise ValueError(f"entry has shape {np.shape(given)}, for {len(frame):,} rows.")
        reading.warn_if_reordered(given, "entry", frame.index)
        return np.broadcast_to(
            checks.as_vector(self._encoding.response_numbers(given), "entry"), len(frame)
        )

    def _law_of_values(self) -> ValueLaw:
        y_type = self.posterior._y_type
        if y_type is None or y_type.name != "levels":
            raise ValueError(
                f"The response {self._response_name} is a number, so it has no levels; use cdf or "
                "quantile. To fit its values as levels, make it an ordered categorical."
            )
        return ValueLaw.of(self.posterior, finite_ends(self._training_y(), self._training_upper()))

    def _tau_quantiles(self, X: np.ndarray, average: Callable[..., Any]) -> np.ndarray:
        """Each τ's fitted quantile, sorted so that they cannot cross; none for other models."""
        fits = self.posteriors if self._taus else ()
        return np.sort([average(np.asarray(each.tau_quantile(X)), axis=0) for each in fits], axis=0)

    def _predict_levels(self, frame: Any, levels: Levels, q: Data, names: list[str]) -> "DataFrame":
        law = self._law()
        values = np.array(
            levels.labels if levels.are_numbers else np.zeros(len(levels.labels)), float
        )

        def columns(X: np.ndarray) -> Any:
            chances = law.probabilities(X)
            mode = np.where(np.isnan(chances[-1]), np.nan, chances.argmax(axis=0))
            fitted = law.nearest(self._tau_quantiles(X, np.median))
            return np.vstack([values @ chances, mode, quantiles_of(chances, q), *fitted])

        table = self._table(frame, columns, ["mean", "mode", *names])
        labelled = self._labelled(table.drop(columns="mean"))
        if levels.are_numbers:
            labelled.insert(0, "mean", table["mean"].to_numpy())
        return labelled

    def _decoded(self, values: np.ndarray) -> np.ndarray:
        return self._levels.decode(values) if self._levels else values

    def _labelled(self, table: "DataFrame") -> "DataFrame":
        """A table of codes as categorical columns; one of numbers as it is."""
        if not self._levels:
            return table
        pd = require("pandas", "formula")
        dtype = pd.CategoricalDtype(self._levels.labels, ordered=self._levels.declared)
        codes = table.fillna(-1).to_numpy(int).T
        columns = dict(enumerate(pd.Categorical.from_codes(each, dtype=dtype) for each in codes))
        return pd.DataFrame(columns, table.index).set_axis(table.columns, axis=1)

    def _draws(
        self,
        frame: Any,
        method: Callable[..., Any],
        shape: tuple[int, ...] = (),
        with_response: bool = False,
        entry: np.ndarray | None = None,
    ) -> np.ndarray:
        """A method in each draw, (draws, *shape, rows)."""
        shape = (self.posterior.num_draws, *shape)

        def flat(*arguments: Any, **options: Any) -> np.ndarray:
            return np.reshape(method(*arguments, **options, per_draw=True), (np.prod(shape), -1))

        table = self._table(frame, flat, range(np.prod(shape)), with_response, entry)
        return table.to_numpy().T.reshape(*shape, len(table))

    def _table(
        self,
        frame: Any,
        method: Callable[..., Any],
        names: Any,
        with_response: bool = False,
        entry: np.ndarray | None = None,
    ) -> "DataFrame":
        rows = self._new_rows(frame, with_response)
        values = np.full((len(rows.index), len(names)), np.nan)
        if rows.complete.any():
            arguments = (rows.X, rows.y) if with_response else (rows.X,)
            given = rows.limits() | ({} if entry is None else {"entry": entry[rows.complete]})
            values[rows.complete] = np.atleast_2d(in_float64(method, *arguments, **given)).T
        return require("pandas", "formula").DataFrame(values, rows.index, names, copy=False)
