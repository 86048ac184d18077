"""What a fit of the additive model adds to the methods of every fit."""

from typing import Any

from sebr_jax.core import checks
from sebr_jax.core.records import per_draw, record
from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Array, Data, Float, Int
from sebr_jax.posterior.fit import Posterior


@record
class AdditivePosterior(Posterior):
    """`theta` has the slopes of the linear columns. Terms are numbered as they were listed.

    All is in the units of the noise's standard form, where the spread's columns are at their means. A level's
    effects are its intercept, if that varies, and then its slopes.
    """

    delta: Float[Array, "draws spread"] = per_draw()
    """The change in the log of the noise sd per unit of each linear column of the spread."""
    group_sd: tuple[Float[Array, "draws effects"], ...] = per_draw()
    """For each factor, the sd of each of its effects."""
    group_correlation: tuple[Float[Array, "draws effects effects"], ...] = per_draw()
    """For each factor, the correlations between a level's effects."""
    edf: Float[Array, " smooths"]
    """The effective degrees of freedom of each smooth term; a straight line has 1."""
    spread_edf: Float[Array, " spread_smooths"]
    """The same, for the smooth terms of the spread."""

    def curve(self, number: int, x: Data, *, spread: bool = False) -> Float[Array, "draws len"]:
        """Draws of one smooth term, whose mean over the rows that were fitted is zero.

        With `by`, it is the function that multiplies that column.

        Args:
            number: Its place in `smooth`, or among the `Smooth` entries of `spread`.
            x: Values of its column; for a surface, a matrix with its two columns.
            spread: Whether it is a term of the log of the noise sd.

        Returns:
            The term in each draw at each value, (draws, len).
        """
        (predictor,) = self._in_use(self._host_predictor)
        curves = predictor.spread if spread else predictor.mean
        _require_term(number, len(curves.smooths), "smooth terms")
        x = _points(x, len(curves.smooths[number].columns))
        coefficients = predictor.delta if spread else predictor.coefficients
        return self._if_ok(curves.curve(coefficients, number, x))

    def group_effects(self, number: int = 0) -> Float[Array, "draws levels effects"]:
        """Draws of the effects of one factor's levels.

        Args:
            number: The factor's place in `groups`.

        Returns:
            The effects, (draws, levels, effects), with levels in the order of `group_codes`.
        """
        group = self._group(number)
        return self._if_ok(group.grouping.in_own_units(group.effects))

    def group_codes(self, number: int = 0) -> Int[Array, " levels"]:
        """The levels of one factor that the fit knows.

        Args:
            number: The factor's place in `groups`.

        Returns:
            Their codes, in increasing order.
        """
        return self._group(number).grouping.codes

    def _group(self, number: int) -> Any:
        (predictor,) = self._in_use(self._host_predictor)
        _require_term(number, len(predictor.groups), "groups")
        return predictor.groups[number]

    def _if_ok(self, values: Array) -> Array:
        return namespace(values, self.ok).where(self.ok, values, float("nan"))


def _points(x: Data, num_variables: int) -> Any:
    points = checks.as_vector(x, "x") if num_variables == 1 else checks.as_numbers(x, "x")
    if num_variables > 1 and points.shape[1:] != (num_variables,):
        raise ValueError(
            f"The term is a surface, so x needs the shape (len, 2), but has {points.shape}."
        )
    checks.require_finite(points, "x")
    return points.reshape(-1, num_variables)


def _require_term(number: int, count: int, kind: str) -> None:
    if checks.as_count(number, "number", minimum=0) >= count:
        raise ValueError(
            f"number is {number}, but the fit has {count} such {kind}, counted from 0."
        )
