"""Other ways to the answers of `sj.fit`, so that they too meet every feature of a case."""

from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sebr_jax as sj


def slopes(mean, lower, upper, names):
    """What has a `summary` with these columns."""
    table = pd.DataFrame({"mean": mean, "hpd_lower": lower, "hpd_upper": upper}, names)
    return SimpleNamespace(summary=lambda: table)


def of_draws(theta, names):
    return slopes(np.mean(theta, axis=0), *np.asarray(sj.scores.hpd_interval(theta)), names)


def by_screen(formula: str, frame: pd.DataFrame, seed: int, num_draws: int, **options):
    """Each slope from a screen of y, beside a constant response and one with missing values."""
    responses = frame[["y"]].assign(flat=0, holed=frame["y"].mask(np.arange(len(frame)) % 2 == 0))
    terms, names = formula.partition(" ~ ")[2], ["treated", "x"]
    options |= {"keep_separated": True, "progress": False}
    screens = (sj.screen_frame(terms, responses, frame, test=name, **options) for name in names)
    rows = pd.DataFrame([each.table.loc["y"] for each in screens], names)
    return slopes(rows["estimate"], rows["lower"], rows["upper"], names)


def in_a_process(formula: str, frame: pd.DataFrame, **options):
    """The fit that a worker process sends back, as one of two groups with the same rows."""
    twice = pd.concat([frame.assign(copy=0), frame.assign(copy=1)], ignore_index=True)
    return sj.fit(formula, twice, by="copy", n_jobs=2, progress=False, **options)[1]


def by_arrays(formula: str, frame: pd.DataFrame, **options):
    """Effects from the fit to arrays that a result holds."""
    result = sj.fit(formula, frame, **options)
    rows = result._training_rows()
    kinds = {"weights", "sampling_weights", "cluster"} & set(options)
    given = {name: frame.loc[result._index, options[name]] for name in kinds}

    def effect(column, values, *, by, **others):
        found = result.posterior.effect(rows.X, rows.y, column, values, **given, **others)
        return pd.DataFrame([vars(found)])[["estimate", "lower", "upper"]].astype(float)

    return SimpleNamespace(summary=result.summary, effect=effect)


def by_own_regression(formula: str, frame: pd.DataFrame, seed: int, **options):
    """Slopes from a conjugate regression on each z of `sample_transformation`."""
    result, rng = sj.fit(formula, frame, seed=seed, **options), np.random.default_rng(seed)
    rows, w = result._training_rows(), result._row_weights
    laws = dist.Normal(result.theta @ rows.X.T)
    z = sj.sample_transformation(seed, rows.y, laws, upper=rows.upper, weights=w).z
    D, z = (
        each * np.sqrt(w)[:, None] for each in (np.c_[np.ones(len(w)), rows.X], np.asarray(z).T)
    )
    estimate, squares = np.linalg.lstsq(D, z)[:2]
    sigma = np.sqrt(squares / rng.chisquare(w.sum() - D.shape[1], len(squares)))
    noise = np.linalg.cholesky(np.linalg.inv(D.T @ D)) @ rng.normal(size=estimate.shape)
    return of_draws((estimate / sigma + noise)[1:].T, result.coefficient_names)
