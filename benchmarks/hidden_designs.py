"""Data sets in which dropout or censoring hides some outcomes, or an arm may have no events."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from benchmarks.effect_designs import Design

_POPULATION = 1_000_000
PEOPLE, VISITS = 160, 4


def _law(rows: pd.DataFrame, law: str) -> tuple[pd.Series, pd.Series]:
    """The mean of z, and what multiplies its noise."""
    if law == "spread only":
        return 0.3 * rows.x, 1 + 0.5 * rows.treated
    return 0.3 * rows.x + 0.25 * rows.treated * rows.visit, 1 + 0 * rows.treated


def _mean(rows: pd.DataFrame, law: str) -> pd.Series:
    location, scale = _law(rows, law)
    return location if law == "normal" else np.exp(0.6 * location + 0.18 * 1.36 * scale**2)


def _panel(rng: np.random.Generator, people: int, law: str) -> pd.DataFrame:
    """The noise has a variance of 1 between people, and 0.36 within them."""
    person, visit = np.divmod(np.arange(people * VISITS), VISITS)
    x, level = rng.exponential(size=people)[person] - 1, rng.normal(size=people)[person]
    rows = pd.DataFrame({"id": person, "visit": visit, "treated": person % 2, "x": x})
    location, scale = _law(rows, law)
    z = location + scale * (level + 0.6 * rng.normal(size=len(person)))
    return rows.assign(z=z, y=z if law == "normal" else np.exp(0.6 * z))


def dropout(law: str, by_visit: bool = True, column: str = "treated") -> Design:
    """The treated leave after a high y and the others after a low one, or all by pure chance."""

    def draw(rng, people=PEOPLE):
        frame = _panel(rng, people, law)
        pull = 0 if law == "spread only" else 1.2 * (2 * frame.treated - 1) * frame.z
        pull = np.asarray(pull)
        leaves = (rng.random(len(frame)) < expit(pull - 1.7)).reshape(-1, VISITS)
        return frame[(leaves.cumsum(axis=1) == leaves).ravel()]

    def truth():
        rng = np.random.default_rng(0)
        everyone = _panel(rng, _POPULATION, law).assign(visit=VISITS - 1)
        rows = everyone if by_visit else draw(rng, _POPULATION)
        return np.diff([_mean(rows.assign(**{column: each}), law).mean() for each in values])[0]

    values = (0, VISITS - 1) if column == "visit" else (0, 1)
    asked = {"by": "visit"} if by_visit else None
    return Design("y ~ x + treated * C(visit) + (1 | id)", draw, truth, column, values, None, asked)


def _times(rng: np.random.Generator, x: np.ndarray, treated, law: str) -> np.ndarray:
    """The hazard is proportional, or lower only after time 0.5, or crosses the controls'."""
    spent = rng.exponential(size=len(x)) * np.exp(-0.6 * x)
    later = {
        "proportional": spent / 0.65,
        "delayed benefit": np.where(spent < 0.5, spent, 0.5 + (spent - 0.5) / 0.3),
        "crossing": spent**2,
    }
    return np.where(treated, later[law], spent)


def survival(law: str, of: tuple, censoring: str = "chance", n: int = 400) -> Design:
    def covariate(rng, size):
        return rng.exponential(size=size) - 1

    def draw(rng):
        x, treated = covariate(rng, n), rng.integers(2, size=n)
        rate = {
            "chance": 0.4,
            "x": 0.4 * np.exp(0.8 * np.minimum(x, 1.5)),
            "arm": 0.15 + 0.6 * treated,
        }
        time, end = _times(rng, x, treated, law), rng.exponential(size=n) / rate[censoring]
        end = np.minimum(end, 3)
        columns = {"x": x, "treated": treated, "time": np.minimum(time, end), "event": time <= end}
        return pd.DataFrame(columns)

    def truth():
        x = covariate(np.random.default_rng(0), 4 * _POPULATION)
        times = [_times(np.random.default_rng(1), x, each, law) for each in (0, 1)]
        values = [each > of[1] if of[0] == "above" else np.minimum(each, of[1]) for each in times]
        return values[1].mean() - values[0].mean()

    formula, options = "Surv(time, event) ~ treated + x", {"noise": "gumbel_min"}
    return Design(formula, draw, truth, options=options, asked={"of": of})


def unreached(formula: str, options: dict | None = None, correlation: float = 0.0) -> Design:
    """The ratio of two chances, of which the treated's gives 100 rows about one event."""
    limit = 1.3

    def draw(rng):
        t, g = np.repeat([0, 1], 100), np.arange(200) // 4
        noise = np.sqrt(correlation) * rng.normal(size=50)[g]
        noise = noise + np.sqrt(1 - correlation) * rng.normal(size=200)
        return pd.DataFrame({"treated": t, "g": g, "x": rng.normal(size=200), "y": noise - t})

    asked = {"of": ("above", limit), "ratio": True}
    return Design(
        formula, draw, lambda: ndtr(-limit - 1) / ndtr(-limit), options=options, asked=asked
    )
