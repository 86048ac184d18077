"""Slopes of the additive model that separate y, against the likelihood's own limit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sebr_jax as sj


@pytest.mark.parametrize("n", [400, 4000])
def test_an_arm_with_no_events_has_the_likelihoods_inner_end(n):
    rng, t = np.random.default_rng(0), np.arange(n) % 2
    frame = pd.DataFrame({"t": t, "g": np.arange(n) // 20, "y": (rng.random(n) < 0.15) * (1 - t)})
    with pytest.warns(sj.FitWarning, match="'t' separates"):
        slope = sj.fit("y ~ t + (1 | g)", frame).theta[:, 0]
    # The log likelihood of no events falls by 1.92 at a chance of 1.92 over the arm's rows.
    expected = np.diff(stats.norm.ppf([frame.y[t == 0].mean(), 1.92 / (n / 2)]))[0]
    assert np.quantile(slope, 0.975) == pytest.approx(expected, abs=0.3)
