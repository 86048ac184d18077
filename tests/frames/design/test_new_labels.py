"""Labels of new rows that are of another type than the fitted ones."""

import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj

RNG = np.random.default_rng(0)
NUMBERS = pd.DataFrame({"subject": np.repeat(np.arange(305, 313), 12), "x": RNG.normal(size=96)})
NUMBERS["y"] = NUMBERS.x + NUMBERS.subject % 4 + RNG.normal(size=96)
TEXT = NUMBERS.astype({"subject": str})


def fit(formula, frame, **options):
    return sj.fit(formula, frame, num_draws=30, **options)


@pytest.mark.parametrize(
    ("fitted", "new"), [(NUMBERS, TEXT), (TEXT, NUMBERS), (TEXT, NUMBERS * 1.0)]
)
@pytest.mark.parametrize(
    ("formula", "by"),
    [("y ~ x + (1 | subject)", None), ("y ~ C(subject)", None), ("y ~ x", "subject")],
)
def test_a_label_of_another_type_is_the_known_level(formula, by, fitted, new):
    result = fit(formula, fitted, by=by, progress=False)
    np.testing.assert_array_equal(result.cdf(new), result.cdf(fitted))


def test_comparisons_effects_and_truth_values_find_the_known_level():
    result = fit("y ~ I(C(subject) == 309)", NUMBERS)
    np.testing.assert_array_equal(result.cdf(TEXT), result.cdf(NUMBERS))
    as_text, as_numbers = (result.effect("subject", each) for each in (["305", "309"], [305, 309]))
    pd.testing.assert_frame_equal(as_text, as_numbers)
    frame = NUMBERS.assign(y=NUMBERS.y > 1)
    chance = fit("y ~ x", frame)
    in_words = frame.assign(y=np.where(frame.y, "TRUE", "FALSE"))
    np.testing.assert_array_equal(chance.log_prob(in_words), chance.log_prob(frame))


def test_a_label_that_could_be_two_is_refused_with_both_types():
    frame = TEXT.replace({"305": "7", "306": "007"})
    result = fit("y ~ x + (1 | subject)", frame)
    with pytest.raises(ValueError, match=r"the int 7, .* str labels \['007', '7'\]"):
        result.predict({"subject": 7, "x": 0})
    with pytest.warns(sj.FitWarning, match="No label of column 'subject' was fitted"):
        result.predict({"subject": "0309", "x": 0})


@pytest.mark.parametrize(("formula", "by"), [("y ~ (1 | subject)", None), ("y ~ x", "subject")])
def test_one_label_in_two_types_is_not_fitted_as_two(formula, by):
    with pytest.raises(ValueError, match="label 305 twice"):
        fit(formula, pd.concat([NUMBERS, TEXT[:12]]), by=by)


def test_a_known_label_in_another_case_warns():
    frame = NUMBERS.assign(arm=np.resize(["Drug", "Placebo"], 96))
    with pytest.warns(
        sj.FitWarning, match="'drug', which is taken as a new one. Did you mean 'Drug'"
    ):
        fit("y ~ I(arm == 'Drug')", frame).predict({"arm": ["drug", "Placebo"]})
