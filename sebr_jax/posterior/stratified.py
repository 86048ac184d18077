"""A fit with a g for each stratum. Its methods send each row to the g of its own."""

import dataclasses
from typing import Any, cast

import jax
import numpy as np

from sebr_jax.core import checks, devices, flow
from sebr_jax.core.records import record, static
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import is_traced, namespace, to_numpy, under_transformation
from sebr_jax.core.typing import Array, Data
from sebr_jax.posterior.effect import Effect
from sebr_jax.posterior.fit import Posterior, RowMethod
from sebr_jax.transform.curve.by_stratum import ByStratum
from sebr_jax.transform.response.clusters import as_labels
from sebr_jax.transform.response.y_type import YType

_BY_STRATUM = (
    "seen_range",
    "earliest_entry",
    "starts_late",
    "few_at_risk_until",
    "num_rows",
    "num_values",
)
"""The reports that have a first axis for the strata."""
_MOST_LISTED = 10
_SAME_START = 0.02
"""Entries that differ by less than this share of the typical follow-up count as the same."""


@record
class StratifiedPosterior(Posterior):
    """New rows are a pair, (X_new, strata_new), with a label for each row or one for all.

    Each stratum has its own g, so `g` and `g_inv` are methods of `stratum(label)`.
    """

    strata: tuple[Any, ...] = static()
    """The labels of the strata."""

    def stratum(self, label: Any) -> Posterior:
        """The fit of one stratum: the shared slopes with that stratum's g.

        Args:
            label: One of `strata`.

        Returns:
            A `Posterior`, whose methods take X alone.
        """
        self._require_usable()
        return self._of(self._codes(label, 1)[0])

    def effect(
        self, X: Data, y: Data, column: int | str, values: Data = None, **options: Any
    ) -> Effect:
        """The effect of a column, as for any fit. The column after the last of X is the stratum.

        Args:
            X: The pair of the fitted covariates and their strata.
            y: The fitted response, (n,).
            column: Its position or name.
            values: Its two values, as for `Posterior.effect`.
            **options: The other arguments of `Posterior.effect`.

        Returns:
            An `Effect`.
        """
        rows = self._new_rows(X)
        effect = Posterior.effect(self, rows, y, column, values, **options)
        if column in (-1, rows.shape[1] - 1):
            self._warn_of_entries(y, "the strata")
        return effect

    def _warn_of_entries(self, y: Data, name: str) -> None:
        """Warn if strata that are being compared were first followed at clearly different times."""
        entries = self._reports.get("earliest_entry")
        if entries is None or is_traced(entries, y):
            return
        if np.ptp(entries) > _SAME_START * (np.median(y) - entries.min()):
            checks.warn(
                f"Each stratum's law is given its own earliest entry, from {entries.min():.6g} to "
                f"{entries.max():.6g}, and a later one alone makes y greater. To compare {name}, fit "
                "the rows that outlive a common time, with that as their earliest start."
            )

    def _latent_values(self, z: Data) -> Array:
        raise ValueError("Each stratum has its own g, so call fit.stratum(label).g_inv(z).")

    def _values_of_y(self, t: Data) -> Array:
        raise ValueError("Each stratum has its own g, so call fit.stratum(label).g(t).")

    def _of(self, code: Any) -> Posterior:
        """A code outside the strata, which only a trace lets through, gives NaN."""
        numpy, by_stratum = namespace(code, self.ok), cast(ByStratum, self._g)
        if not is_traced(code, by_stratum):
            by_stratum = to_numpy(by_stratum)
        elif is_traced(code):
            by_stratum = jax.tree.map(numpy.asarray, by_stratum)
        reports = {
            name: namespace(code, each).asarray(each)[code] if name in _BY_STRATUM else each
            for name, each in self._reports.items()
        }
        fields = {each.name: getattr(self, each.name) for each in dataclasses.fields(Posterior)}
        has_rows = (reports["num_rows"] > 0) & (code >= 0)
        fields["ok"] = self.ok & has_rows if is_traced(has_rows) else self.ok
        fields.update(_transformation=by_stratum.of(code), _reports=reports)
        return Posterior(**fields)

    @property
    def _y_type(self) -> YType | None:
        return cast(ByStratum, self._g).shared_type

    @property
    def _numbers(self) -> np.ndarray:
        """The number that stands for each stratum in a matrix's last column.

        It is the label if the labels are numbers that float32 tells apart, and otherwise its position.
        """
        labels = as_labels(self.strata)
        is_number = labels.dtype != object and len(set(labels.astype(np.float32))) == len(labels)
        return (labels if is_number else np.arange(len(labels))).astype(np.float32)

    def _codes(self, labels: Data, num_rows: int, as_numbers: bool = False) -> Any:
        """The place of each row's label among the strata. Under a trace, −1 if it has none."""
        if is_traced(labels):
            own = as_labels(self.strata)
            if not as_numbers and own.dtype != object and (own.astype("f") != self._numbers).any():
                raise ValueError(
                    "float32 cannot tell the labels of these strata apart, so they cannot be traced. "
                    "Label the strata 0, 1, 2 and so on."
                )
            is_own = checks.as_vector(labels, "strata").astype(np.float32)[:, None] == self._numbers
            codes = namespace(labels).where(is_own.any(axis=1), is_own.argmax(axis=1), -1)
        else:
            known = self._numbers.tolist() if as_numbers else self.strata
            places = dict(zip(known, range(len(known)), strict=True))
            given = labels.astype(np.float32) if as_numbers else as_labels(labels).ravel()
            codes = np.array([places.get(each, -1) for each in given.tolist()], np.int32)
            rows = self._reports["num_rows"]
            unseen = (codes < 0) | (not is_traced(rows) and np.asarray(rows)[codes] == 0)
            if unseen.any():
                raise ValueError(
                    f"The fit has no row in the stratum {given.tolist()[unseen.argmax()]!r}, so it has "
                    f"no g for it. Its strata are {list(self.strata[:_MOST_LISTED])}."
                )
        if len(codes) not in (1, num_rows):
            raise ValueError(
                f"X_new has {num_rows} rows, but there are {len(codes)} labels of strata."
            )
        return namespace(codes).broadcast_to(codes, (num_rows,))

    def _split(self, X_new: Data) -> tuple[Any, Any]:
        """X and the codes, from a pair, or from a matrix whose last column stands for the stratum."""
        if isinstance(X_new, tuple) and len(X_new) == 2:
            X = Posterior._new_rows(self, X_new[0])
            return X, self._codes(X_new[1], X.shape[0])
        is_matrix = isinstance(X_new, np.ndarray | jax.Array) and X_new.ndim == 2
        if not is_matrix or X_new.shape[1] != self._predictor.num_inputs + 1:
            raise ValueError(
                "This fit has strata, so pass new rows as the pair (X_new, strata_new), or use "
                "fit.stratum(label)."
            )
        X = checks.as_matrix(X_new, "X_new")
        return X[:, :-1], self._codes(X[:, -1], X.shape[0], as_numbers=True)

    def _new_rows(self, X_new: Data) -> Any:
        X, codes = self._split(X_new)
        numpy = namespace(X, codes)
        numbers = numpy.where(codes < 0, np.nan, numpy.asarray(self._numbers)[codes])
        return numpy.column_stack([X, numbers])

    def _in_fitted_order(self, X: Any, names: checks.Names) -> Any:
        has_strata = names is None and X.shape[1] == self._predictor.num_inputs + 1
        return X if has_strata else Posterior._in_fitted_order(self, X, names)

    @usual_promotion()
    def _features(self, X_new: Data) -> Array:
        predictor, (X, codes) = self._host_predictor, self._split(X_new)
        features = self._in_use(predictor.encode(X))[0]
        return namespace(features, codes).column_stack([features, codes.astype(features.dtype)])

    def _run(self, method: RowMethod, features: Array, entry: Data, *by_row: Array) -> Array:
        entry = None if entry is None else self._by_row(features, entry, "entry")
        codes, rows = features[:, -1].astype(np.int32), (features[:, :-1], entry, *by_row)
        if is_traced(self.ok, codes, rows) or under_transformation():
            return self._under_masks(method, codes, rows)
        order = np.argsort(codes, kind="stable")
        present, starts = np.unique(codes[order], return_index=True)
        parts, said = [], []
        for code, own in zip(present.tolist() or [0], np.split(order, starts[1:]), strict=True):
            with checks.gathering_warnings() as messages:
                if self._reports["num_values"][code] < 2:
                    checks.warn(
                        "Its rows show no two values of y, so its predictions are all one point."
                    )
                arrays = jax.tree.map(lambda each, own=own: np.asarray(each)[own], rows)
                parts.append(np.asarray(self._of(code)._run(method, *arrays)))
            said += [f"In the stratum {self.strata[code]!r}: {each}" for each in messages[:1]]
        if said:
            checks.warn(said[0] + f" Strata with such a warning: {len(said):,}." * (len(said) > 1))
        values: Any = np.concatenate(parts, axis=-1)[..., np.argsort(order)]
        return devices.place(values, devices.committed(self.ok))

    @usual_promotion()
    def _under_masks(self, method: RowMethod, codes: Array, rows: tuple[Any, ...]) -> Array:
        """Every stratum's g is applied to all rows, and each row keeps its own."""
        whole = dataclasses.replace(self, _transformation=self._g)

        def of_stratum(code: Array) -> Array:
            return whole._of(code)._run(method, *rows)

        def keep(values: Array, code: Array) -> tuple[Array, None]:
            return jax.numpy.where(codes == code, of_stratum(code), values), None

        every = jax.numpy.arange(len(self.strata))
        shape = jax.eval_shape(of_stratum, every[0])
        return flow.scan(keep, jax.numpy.full(shape.shape, np.nan, shape.dtype), every)[0]
