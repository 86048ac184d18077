"""Data sets with a known effect on the mean, under a right model and under several wrong ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

_POPULATION = 2_000_000
"""Rows over which a true effect is averaged."""
NOISE = 0.8
"""The sd of log y given x, where y is log-normal."""


class Design(NamedTuple):
    formula: str
    draw: Callable[[np.random.Generator], pd.DataFrame]
    truth: Callable[[], float]
    column: str = "treated"
    values: Any = (0, 1)
    options: dict[str, Any] | None = None
    asked: dict[str, Any] | None = None
    """More arguments of `effect`, of whose table the last row is scored."""


def covariates(kind: str, rng: np.random.Generator, n: int) -> pd.DataFrame:
    """A treatment that depends on `age`, and two more covariates.

    "awkward" has a skewed age, outliers in `risk` and few members. "rare" treats 6% of rows.
    """
    age, risk = rng.normal(size=(2, n))
    if kind == "awkward":
        age = rng.exponential(size=n) - 1
        risk = np.where(rng.random(n) < 0.02, rng.uniform(-6, 6, n), risk)
    treated = rng.random(n) < expit(0.6 * age - (3 if kind == "rare" else 0))
    member = rng.random(n) < (0.1 if kind == "awkward" else 0.3)
    return pd.DataFrame({"treated": 1 * treated, "age": age, "risk": risk, "member": 1 * member})


def _base(x: pd.DataFrame) -> pd.Series:
    return 0.3 * x.age - 0.3 * x.risk + 0.2 * x.member


def _log_normal(location: Callable, sd: Callable = lambda x: NOISE) -> tuple[Callable, Callable]:
    return (
        lambda x, rng: np.exp(location(x) + sd(x) * rng.normal(size=len(x))),
        lambda x: np.exp(location(x) + sd(x) ** 2 / 2),
    )


def _shifted(x: pd.DataFrame) -> pd.Series:
    return _base(x) + 0.5 * x.treated


def _any_cost(x: pd.DataFrame) -> pd.Series:
    return 0.5 + 0.3 * x.treated


_COST, _MEAN_COST = _log_normal(_base)
LAWS = {
    "right": _log_normal(_shifted),
    "right, with zeros": (
        lambda x, rng: np.maximum(np.expm1(_shifted(x) + NOISE * rng.normal(size=len(x))), 0),
        lambda x: (
            np.exp(_shifted(x) + NOISE**2 / 2) * ndtr(_shifted(x) / NOISE + NOISE)
            - ndtr(_shifted(x) / NOISE)
        ),
    ),
    "right, yes or no": (
        lambda x, rng: 1.0 * (_shifted(x) + rng.normal(size=len(x)) > 0.5),
        lambda x: ndtr(_shifted(x) - 0.5),
    ),
    "hurdle": (
        lambda x, rng: _COST(x, rng) * (rng.random(len(x)) < _any_cost(x)),
        lambda x: _MEAN_COST(x) * _any_cost(x),
    ),
    "spread only": _log_normal(_base, lambda x: 0.5 + 0.5 * x.treated),
    "one subgroup": _log_normal(lambda x: _base(x) + 1.2 * x.treated * x.member),
    "missed curve": _log_normal(lambda x: _shifted(x) + 0.7 * np.minimum(np.abs(x.age), 2.5)),
}
"""How to draw y, and its mean."""


def independent(law: str, kind: str, n: int, column: str = "treated") -> Design:
    response, mean = LAWS[law]
    values = (0, 1) if column == "treated" else (-0.5, 0.5)

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        x = covariates(kind, rng, n)
        return x.assign(y=response(x, rng))

    def truth() -> float:
        x = covariates(kind, np.random.default_rng(0), _POPULATION)
        before, after = (mean(x.assign(**{column: each})).mean() for each in values)
        return after - before

    return Design("y ~ treated + age + risk + member", draw, truth, column, values)


def grouped(
    count: int, size: int, sd: float, slope_sd: float = 0, between: bool = False, log: bool = False
) -> Design:
    """Groups with their own levels. On the scale of the noise, x has a mean slope of 1."""
    unit = 0.4 if log else 1

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        group = np.repeat(np.arange(count), size)
        x = group % 2 if between else rng.normal(size=len(group))
        if size == 2:
            x = np.arange(len(group)) % 2
        level, slope = rng.normal(size=(2, count))[:, group]
        z = sd * level + (1 + slope_sd * slope) * x + rng.normal(size=len(group))
        return pd.DataFrame({"y": np.exp(unit * z) if log else z, "x": x, "g": group})

    truth = np.exp(unit**2 * (sd**2 + 1) / 2) * np.expm1(unit) if log else 1
    formula = f"y ~ x + ({'1 + x' if slope_sd else '1'} | g)"
    return Design(formula, draw, lambda: truth, "x")


def smooth(n: int) -> Design:
    """A smooth term, for the column whose effect is asked."""

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        x = covariates("plain", rng, n)
        return x.assign(y=np.sin(2 * x.age) + x.treated + rng.normal(size=n))

    return Design("y ~ treated + s(age)", draw, lambda: np.sin(1.5), "age", (0, 0.75))


def clustered(count: int, column: str) -> Design:
    """Unequal clusters, whose levels and slopes differ. `treated` is constant within each."""

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        cluster = np.repeat(np.arange(count), rng.integers(3, 20, count))
        level, slope = rng.normal(size=(2, count))[:, cluster]
        x, noise = rng.normal(size=(2, len(cluster)))
        y = 0.7 * level + (1 + 0.4 * slope) * x + cluster % 2 + noise
        return pd.DataFrame({"y": y, "x": x, "treated": cluster % 2, "g": cluster})

    return Design("y ~ x + treated", draw, lambda: 1, column, options={"cluster": "g"})
