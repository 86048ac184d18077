"""The result of a screen from frames."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core.extras import require
from sebr_jax.frames.columns.messages import suggestion
from sebr_jax.frames.formula import fit
from sebr_jax.frames.plots.volcano import volcano
from sebr_jax.frames.reports.slope_scale import SCALES
from sebr_jax.frames.result import Result
from sebr_jax.screening.blocks import columns
from sebr_jax.screening.table import Screen

if TYPE_CHECKING:
    from pandas import DataFrame, Index

    from sebr_jax.frames.screens.responses import Responses

_USUAL_RATE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class ScreenResult:
    """What `sebr_jax.screen_frame` returns."""

    formula: str
    """The terms that every response was fitted to."""
    tested: list[str]
    """The names of the coefficients that were tested."""
    _screen: Screen
    _responses: "Responses"
    _limits: np.ndarray
    _options: dict[str, Any]
    """Those that `fit` shares with the screen."""

    @cached_property
    def table(self) -> "DataFrame":
        """A row for each response, from the least p-value up, with the fields of a `Screen`.

        Flagged responses come last. A joint test has each slope's columns, as in "estimate: arm[T.b]".
        """
        found = self._screen

        def slopes(*fields: str) -> dict[str, Any]:
            return {
                field if len(self.tested) == 1 else f"{field}: {name}": getattr(found, field)[:, j]
                for j, name in enumerate(self.tested)
                for field in fields
            }

        table = require("pandas", "formula").DataFrame(
            slopes("estimate", "sd", "lower", "upper")
            | {"p_value": found.p_value, "fdr": found.fdr}
            | slopes("shrunk", "false_sign_rate")
            | {"num_rows": found.num_rows, "ok": found.ok, "failure": found.failure},
            self._names.rename("response"),
        )
        return table.iloc[np.argsort(found.log_p_value, kind="stable")]

    def fit(self, response: Any, **options: Any) -> Result:
        """The full fit of one response, with the screen's formula, noise, weights, clusters and limit.

        Args:
            response: Its name, as in the index of `table`.
            **options: Those of `sebr_jax.fit`, such as `seed` or `num_draws`.

        Returns:
            A `Result`.
        """
        if response not in self._names:
            hint = suggestion(response, self._names.tolist())
            raise ValueError(f"The screen has no response {response!r}. {hint}")
        given, number = self._responses, self._names.get_loc(response)
        y, limit = columns(given.values, number, number + 1)[given.place, 0], self._limits[number]
        name = free_name(response if isinstance(response, str) else "response", given.samples)
        left, values = f"`{name}`", {name: y}
        if limit == -np.inf and np.isneginf(y).any():
            # The logs of zeros lie somewhere below every other value.
            limit = np.nextafter(y[np.isfinite(y)].min(initial=np.inf), -np.inf)
        if (hidden := y <= np.result_type(y, np.float32).type(limit)).any():
            lower = free_name("lower", given.samples.assign(**values))
            values = {lower: np.where(hidden, -np.inf, y), name: np.where(hidden, limit, y)}
            left = f"Between(`{lower}`, {left})"
        frame = given.samples.assign(**values)
        return fit(f"{left} {self.formula}", frame, **(self._options | options))

    def plot(self, **options: Any) -> Any:
        """Draw the volcano plot.

        Args:
            **options: Those of `sebr_jax.plots.volcano`.

        Returns:
            The axes.
        """
        return volcano(self, **options)

    @property
    def _names(self) -> "Index":
        return self._responses.names

    @property
    def _slope_label(self) -> str:
        slope = self.tested[0] if len(self.tested) == 1 else "the slope with most evidence"
        return f"{slope}: {SCALES[self._options['noise']].label.format(y='response')}"

    def __repr__(self) -> str:
        table = self.table
        causes = table["failure"][~table["ok"]].value_counts()
        flagged = "".join(f"; {count:,} {cause}" for cause, count in causes.items())
        return (
            f"A screen of {len(table):,} responses {self.formula}, for {', '.join(self.tested)}, with "
            f"{self._options['noise']} noise.\n{(table['fdr'] < _USUAL_RATE).sum():,} have an FDR "
            f"under {_USUAL_RATE}{flagged}."
        )


def free_name(wanted: str, frame: "DataFrame") -> str:
    """A name that a formula can quote, and that no column of the frame has."""
    name = wanted.replace("`", "'").replace("\\", "/").strip() or "response"
    while name in frame:
        name += "_"
    return name
