"""Cross-validation against fits made by hand, and against the law that made the data."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import sebr_jax as sj

NUM_ROWS = 240
RNG = np.random.default_rng(1)
FRAME = pd.DataFrame({"x": RNG.normal(size=NUM_ROWS), "noise": RNG.normal(size=NUM_ROWS)})
FRAME["y"] = np.exp(FRAME.x + 0.5 * RNG.normal(size=NUM_ROWS))
FRAME["clinic"] = np.arange(NUM_ROWS) % 8


def fit(formula="y ~ x", frame=FRAME, **options):
    return sj.fit(formula, frame, num_draws=100, seed=3, **options)


@pytest.fixture(scope="module")
def result():
    return fit(psi=500.0)


def test_a_fold_is_scored_as_by_a_fit_to_the_other_rows(result, tmp_path):
    result.save(tmp_path / "fit")
    rows = sj.load(tmp_path / "fit").cross_validate(3, level=0.5).rows
    held = rows.fold == 1
    assert held.sum() == NUM_ROWS / 3
    by_hand = fit(frame=FRAME[~held], psi=500.0)
    np.testing.assert_allclose(rows.log_score[held], by_hand.log_prob(FRAME[held]))
    ends = by_hand.predict(FRAME[held], level=0.5)
    np.testing.assert_array_equal(
        rows.coverage[held], FRAME.y[held].between(ends.lower, ends.upper)
    )
    draws = by_hand.sample(FRAME[held])
    spread = np.abs(draws[:, None] - draws).mean(axis=(0, 1))
    crps = np.abs(draws - FRAME.y[held].to_numpy()).mean(axis=0) - spread / 2
    np.testing.assert_allclose(rows.crps[held], crps)


def test_scores_are_near_those_of_the_truth(result):
    scores = result.cross_validate(5)
    table = scores.summary()
    gap = scores.rows.log_score - (norm.logpdf(np.log(FRAME.y), FRAME.x, 0.5) - np.log(FRAME.y))
    assert -0.07 - 3 * gap.sem() < gap.mean() < 3 * gap.sem()
    assert abs(table.estimate["coverage"] - 0.9) < 3 * np.sqrt(0.09 / NUM_ROWS)
    np.testing.assert_allclose(table.se, scores.rows.drop(columns="fold").sem())


def test_groups_are_held_out_whole_and_counted_as_units(result):
    scores = result.cross_validate(4, groups=FRAME.clinic)
    by_clinic = scores.rows.groupby(FRAME.clinic)
    assert (by_clinic.fold.nunique() == 1).all()
    np.testing.assert_allclose(scores.summary().se["crps"], by_clinic.crps.mean().sem())


def test_a_series_in_another_order_warns_as_weights_do(tmp_path):
    frame = FRAME.sample(frac=1, random_state=0)
    result, other = fit(frame=frame), fit("y ~ noise", frame)
    calls = [
        lambda column: fit(frame=frame, weights=column % 2 + 1),
        lambda column: result.cross_validate(2, groups=column),
        lambda column: sj.compare({"a": result, "b": other}, 2, groups=column),
    ]
    for call in calls:
        call(frame.clinic)
        with pytest.warns(sj.FitWarning, match="same index labels in different orders"):
            call(FRAME.clinic)
    result.save(tmp_path / "fit")
    with pytest.warns(sj.FitWarning, match="a loaded fit has no labels"):
        folds = sj.load(tmp_path / "fit").cross_validate(2, groups=frame.clinic).rows.fold
    assert (folds.groupby(frame.clinic.to_numpy()).nunique() == 1).all()


def test_a_table_of_counts_is_validated_as_its_rows_are():
    """Holding out all the copies of a cell would leave its value of y unlikely."""
    rows = pd.DataFrame({"x": FRAME.x > 0, "y": np.minimum(FRAME.y.round(), 4)})
    table = rows.value_counts().reset_index()
    counted = fit(frame=table, weights="count").cross_validate(5).summary()
    written_out = fit(frame=rows).cross_validate(5).summary()
    gaps = np.abs(counted.estimate - written_out.estimate) / written_out.se
    assert (gaps < 1).all()
    np.testing.assert_allclose(counted.se["log_score"], written_out.se["log_score"], rtol=0.15)


def test_survey_weights_keep_a_row_whole():
    weights = 100.0 * (1 + FRAME.clinic)
    scores = fit(sampling_weights=weights).cross_validate(3)
    held = scores.rows.fold == 0
    by_hand = fit(frame=FRAME[~held], sampling_weights=weights[~held])
    np.testing.assert_allclose(scores.rows.log_score[held], by_hand.log_prob(FRAME[held]))
    mean = np.average(scores.rows.crps, weights=weights)
    np.testing.assert_allclose(scores.summary().estimate["crps"], mean)


@pytest.mark.parametrize("rare", ["a", "z"], ids=["reference", "other"])
def test_a_fold_may_lack_a_level_of_a_covariate(rare):
    frame = FRAME.assign(ward=[rare, *RNG.choice(["m", "n"], NUM_ROWS - 1)])
    with pytest.warns(sj.FitWarning, match="do not determine ward"):
        rows = fit("y ~ x + ward", frame).cross_validate(3).rows
    held = (rows.fold == rows.fold[0]) & (frame.ward != rare)
    by_hand = fit("y ~ x + ward", frame[rows.fold != rows.fold[0]]).log_prob(frame[held])
    assert np.isfinite(rows.log_score).all()
    # Only the random numbers differ, and 100 draws leave about 0.03 of error in a log density.
    assert np.abs(rows.log_score[held] - by_hand).mean() < 0.06


def test_a_level_of_y_seen_once_has_no_log_score():
    codes = np.r_[2, FRAME.y[1:] > 1]
    frame = FRAME.assign(y=pd.Categorical.from_codes(codes, ["no", "yes", "very"], ordered=True))
    with pytest.warns(sj.FitWarning, match="no other fold"):
        scores = fit(frame=frame).cross_validate(3)
    assert np.flatnonzero(~np.isfinite(scores.rows.log_score)).tolist() == [0]
    np.testing.assert_allclose(scores.summary().estimate.iloc[0], scores.rows.log_score.mean())


def test_the_only_negative_y_stays_possible():
    frame = FRAME.assign(y=np.r_[-0.01, FRAME.y[1:]])
    assert np.isfinite(fit(frame=frame).cross_validate(3).rows.log_score).all()


def test_compare_ranks_by_paired_differences(result):
    useless = fit("y ~ noise")
    table = sj.compare({"useless": useless, "right": result}, 3)
    assert table.index.tolist() == ["right", "useless"]
    gap = useless.cross_validate(3).rows - result.cross_validate(3).rows
    for score in ("log_score", "crps"):
        found = table.loc["useless", [f"{score}_diff", f"{score}_se"]]
        np.testing.assert_allclose(found, [gap[score].mean(), gap[score].sem()])
    z = np.log(FRAME.y)
    miss = gap.log_score - (norm.logpdf(z, 0, np.sqrt(1.25)) - norm.logpdf(z, FRAME.x, 0.5))
    assert abs(miss.mean()) < 3.5 * miss.sem()


def test_a_density_is_scored_on_the_grid_of_a_count():
    frame = FRAME.assign(y=(3 * FRAME.y).round())
    plain = fit(frame=frame, model="blm")
    table = sj.compare({"plain": plain, "learned": fit(frame=frame)}, 2)
    assert table.index[0] == "learned"
    fold, masses = plain.cross_validate(2).rows.fold, []
    for number in range(2):
        other, held = fit(frame=frame[fold != number], model="blm"), frame[fold == number]
        mass = other.cdf(held.assign(y=held.y + 0.5)) - other.cdf(held.assign(y=held.y - 0.5))
        masses.append(np.log(mass.where(mass > 1e-10, np.exp(other.log_prob(held)))))
    np.testing.assert_allclose(table.log_score["plain"], pd.concat(masses).mean(), rtol=1e-6)


def test_an_atom_is_not_compared_with_a_density():
    frame = FRAME.assign(y=np.maximum(FRAME.y - 1, 0))
    with pytest.warns(sj.FitWarning, match="rank is by CRPS"):
        table = sj.compare({"plain": fit(frame=frame, model="blm"), "g": fit(frame=frame)}, 2)
    assert table.index[0] == "g"
    assert table.log_score.isna().all()


@pytest.mark.slow
def test_a_process_is_refitted_with_its_linear_mean():
    frame = FRAME.head(60)
    rows = fit("y ~ noise | x", frame, model="sbgp").cross_validate(2).rows
    gap = rows.log_score - (norm.logpdf(np.log(frame.y), frame.x, 0.5) - np.log(frame.y))
    # Without x the gap would be 0.8; thirty rows cost about half of that at most.
    assert -0.4 - 3 * gap.sem() < gap.mean() < 3 * gap.sem()


def test_bad_requests_name_their_cause(result):
    old = dataclasses.replace(result, _options=None, _seed=None)
    for call, message in [
        (old.cross_validate, "format 1"),
        (lambda: result.cross_validate(1), "folds must"),
        (lambda: result.cross_validate(groups="clinic"), r"groups=frame\['clinic'\]"),
        (lambda: result.cross_validate(groups=[1, 2]), "one label for each"),
        (lambda: result.cross_validate(groups=np.ones(NUM_ROWS)), "only one label"),
        (lambda: sj.compare([result, result]), "by name"),
        (lambda: sj.compare({"a": result, "b": old}), "format 1"),
        (lambda: sj.compare({"a": result, "b": fit(frame=FRAME[1:])}), "their rows"),
        (lambda: sj.compare({"a": result, "b": fit("np.log(y) ~ x")}), "responses"),
        (lambda: sj.compare({"a": result, "b": fit(weights=1 + FRAME.clinic % 2)}), "weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
