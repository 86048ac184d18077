"""A formula means what it says, checked on its design matrix."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline, CubicSpline

import sebr_jax as sj
from sebr_jax.frames.design import encoding
from sebr_jax.frames.syntax import size
from tests.frames.designs import assert_same_span, design, encode, learn, response, trial

FRAME = trial()
a, b, x = FRAME["a"], FRAME["b"], FRAME["x"]


@pytest.mark.parametrize(
    "left",
    ["y - b", "y + b", "-y", "y/x", "y*b", "y:b", "y**2", "y - 1", "y > 0", "y | b", "log(x) - b"],
)
def test_an_operator_in_the_response_is_refused_with_the_form_that_works(left):
    with pytest.raises(ValueError, match="The response must be one column") as error:
        learn(f"{left} ~ a", FRAME)
    assert f"I({left})" in str(error.value)


@pytest.mark.parametrize(
    ("left", "expected"),
    [("I(y - b)", FRAME["y"] - b), ("{y - b}", FRAME["y"] - b), ("(y)", FRAME["y"])],
)
def test_the_response_is_what_was_written(left, expected):
    np.testing.assert_array_equal(response(learn(f"{left} ~ a", FRAME), FRAME), expected)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("a + a**2", "I(a**2)"),
        ("a + a^2", "I(a**2)"),
        ("a + log(x)**3", "I(log(x)**3)"),
        ("a*a", "I(a**2)"),
        ("a + a:a", "I(a**2)"),
        ("a/a", "I(a**2)"),
        ("a:b:a", "I(a**2)"),
        ("a - b", "I(a - b)"),
        ("a + (-b)", "I(- b)"),
        ("-b + a", "I(- b)"),
        (". - typo", "typo is not among"),
        (". - (g + typo)", "typo is not among"),
    ],
)
def test_a_term_that_would_vanish_is_reported(right, advice):
    with pytest.warns(sj.FitWarning) as caught:
        learn(f"y ~ {right}", FRAME)
    assert advice in str(caught[0].message)


@pytest.mark.parametrize(
    "right",
    [
        "(a + b)**2",
        "(a + b + x + g)^3",
        "(a + b + x)**9 - a:b",
        "a*(a + b)",
        "g*h + g:a",
        "g/h",
        "a:g:h + b",
        "C(g, contr.helmert)*bs(x, df=5) + poly(a, 3)",
        "C(g, contr.treatment('q')) + C(a > 0):h + scale(b)",
        "C(g, levels=['r', 'p', 'q']) + C(np.floor(x))",
        "cr(x, df=4, constraints='center')",
        "a + 2:b",
    ],
)
def test_ordinary_formulas_give_formulaics_columns_and_are_counted_exactly(right, monkeypatch):
    expected = formulaic.model_matrix(right, FRAME).iloc[:, 1:]
    found = design(f"y ~ {right}", FRAME)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    if "2:" not in right:
        assert list(found) == list(expected)
    monkeypatch.setattr(size, "column_limit", lambda _: expected.shape[1] - 1)
    with pytest.raises(ValueError, match="past the limit"):
        learn(f"y ~ {right}", FRAME)
    monkeypatch.setattr(size, "column_limit", lambda _: expected.shape[1] + 1)
    assert learn(f"y ~ {right}", FRAME).covariates[0].names == list(found)


def test_a_dot_may_lose_columns_and_the_response():
    assert list(design("y ~ . - g - h - y", FRAME)) == ["a", "b", "x"]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a**2)", a * a),
        ("I((a > 0) + (b > 0) + (x > 2))", np.sum([a > 0, b > 0, x > 2], axis=0)),
        ("I((a > 0) - (b > 0))", np.where(a > 0, 1, 0) - np.where(b > 0, 1, 0)),
        ("I(-(a > 0))", np.where(a > 0, -1, 0)),
        ("I(~(a > 0) & (g == 'p'))", (a <= 0) & (FRAME["g"] == "p")),
        ("I(2 < x < 3)", x.between(2, 3)),
        ("I(center(x) * center(x))", (x - x.mean()) ** 2),
    ],
)
def test_arithmetic(term, expected):
    np.testing.assert_allclose(design(f"y ~ {term}", FRAME).iloc[:, 0], expected)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(a^2)", r"written with \*\*"),
        ("a**0.5", r"I\(a\*\*0.5\)"),
        ("a + offset(log(x))", r"g is unknown.*no fixed meaning.*log\(exposure\)"),
        ("scale(a, center=b)", "only the first argument"),
        ("np.exp(a, b)", "takes 1 argument"),
        ("np.where(a > 0)", "takes 3 arguments"),
        ("np.maximum(a, [0, 1])", "by position"),
        ("I(a == 'p')", "numbers with text"),
        ("I(g > 'p')", "no order"),
        ("C(log(a))", "not finite in row"),
        ("C(g, levels=['p', 'q'])", "'g' has the category 'r'"),
        ("poly(np.sign(a), 2)", "distinct values, 2"),
        ("a + poly(b, 0)", "gives no column"),
        ("bs(x, knots=[9])", "inside the range"),
        ("bs(x, df=1000000000)", "limit of 10,000"),
        ("poly(x, 1000000000, raw=True)", "limit of 10,000"),
    ],
)
def test_refusals_say_why(right, message):
    with pytest.raises(ValueError, match=message):
        learn(f"y ~ {right}", FRAME)


def test_a_comparison_with_a_label_that_no_row_has_warns():
    with pytest.warns(sj.FitWarning, match="'P', but no row has that label. Did you mean 'p'"):
        learn("y ~ a + I(g != 'P')", FRAME)
    with pytest.warns(sj.FitWarning, match=r"3, but no row has that label. It has \[1, 2\]"):
        learn("y ~ a + I(3 == code)", FRAME.assign(code=1 + (FRAME.a > 0)))


def _combined(inner):
    return st.one_of(
        st.builds(
            "{}({})".format, st.sampled_from(["center", "scale", "standardize", "np.sin"]), inner
        ),
        st.builds("({0} * {0})".format, inner),
        st.builds("({} + 2 * {})".format, inner, inner),
        st.builds("np.where(g == 'p', {}, -{})".format, inner, inner),
    )


NUMBERS = st.recursive(
    st.sampled_from(["a", "b", "x", "center(x)", "scale(a)"]), _combined, max_leaves=4
)
FACTORS = st.sampled_from(["g", "h", "C(g, contr.sum)", "C(g, contr.poly)"]) | st.builds(
    str.format,
    st.sampled_from(
        [
            "I({})",
            "poly({}, 2)",
            "bs({}, df=4)",
            "cr({}, df=3)",
            "cc({}, df=3)",
            "scale(bs({}, df=3))",
            "C(center({}) > 0)",
        ]
    ),
    NUMBERS,
)
TERMS = st.lists(FACTORS, min_size=1, max_size=2, unique=True).map(":".join)


@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
@settings(max_examples=60)
@given(
    st.lists(TERMS, min_size=1, max_size=3), st.lists(st.integers(0, 199), min_size=1, max_size=5)
)
def test_a_row_is_encoded_the_same_whatever_the_other_rows(terms, chosen):
    learned = learn(f"y ~ {' + '.join(terms)}", FRAME)
    new = FRAME.assign(a=1.5 * a, x=x + 1)
    for frame in (FRAME, new):
        np.testing.assert_allclose(
            encode(learned, frame.iloc[chosen]),
            encode(learned, frame).iloc[chosen],
            rtol=1e-9,
            atol=1e-9,
        )


def test_blocks_of_rows_join_up_and_warn_once(monkeypatch):
    learned = learn("y ~ g * bs(x, df=4)", FRAME)
    new = FRAME.assign(x=x + 1)
    with pytest.warns(sj.FitWarning) as whole_warnings:
        whole = encode(learned, new)
    monkeypatch.setattr(encoding, "_BLOCK_ROWS", 30)
    with pytest.warns(sj.FitWarning) as block_warnings:
        pd.testing.assert_frame_equal(encode(learned, new), whole)
    assert [str(each.message) for each in block_warnings] == [str(whole_warnings[0].message)]
    assert f"In {(x + 1 > x.max()).sum()} of 200 rows" in str(block_warnings[0].message)


@pytest.mark.parametrize("name", ["cr", "cs"])
def test_natural_splines_have_full_rank(name):
    basis = CubicSpline(np.quantile(a, [0, 0.5, 1]), np.eye(3), bc_type="natural")(a)
    assert_same_span(design(f"y ~ {name}(a, df=3)", FRAME), basis)
    by_group = np.hstack([basis * (FRAME[["h"]] == level).to_numpy() for level in "uv"])
    for right in (f"h * {name}(a, df=3)", f"h:{name}(a, df=3)"):
        assert_same_span(design(f"y ~ {right}", FRAME), by_group)


def test_cyclic_splines_have_full_rank():
    values = np.eye(3)[[0, 1, 2, 0]]
    basis = CubicSpline(np.quantile(a, np.linspace(0, 1, 4)), values, bc_type="periodic")(a)
    with pytest.warns(sj.FitWarning, match="period from the data"):
        assert_same_span(design("y ~ cc(a, df=3)", FRAME), basis)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_b_spline_is_extended_along_its_tangent(degree):
    learned = learn(f"y ~ bs(x, knots=[3, 2], degree={degree})", FRAME)
    knots = np.pad([x.min(), 2, 3, x.max()], degree, "edge")
    spline = BSpline(knots, np.eye(degree + 3)[:, 1:], degree)
    new = np.array([-2, 2.5, 9])
    edge = new.clip(x.min(), x.max())
    with pytest.warns(sj.FitWarning, match=r"2 of 3 rows, such as row 0, bs\(x.*extended straight"):
        found = encode(learned, {"x": new})
    np.testing.assert_allclose(
        found, spline(edge) + (new - edge)[:, None] * spline(edge, 1), atol=1e-12
    )


def test_a_chosen_extrapolation_is_kept():
    learned = learn("y ~ bs(x, df=4, extrapolation='clip')", FRAME)
    np.testing.assert_array_equal(encode(learned, {"x": 9}), encode(learned, {"x": x.max()}))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_spline_of_a_mostly_zero_column_loses_its_repeated_knots(sign):
    values = sign * np.where(b > 0.6, x, 0)
    frame = FRAME.assign(x=values)
    with pytest.warns(sj.FitWarning, match=r"all of bs\(x, df=8\).*too tied"):
        learned = learn("y ~ bs(x, df=8)", frame)
    knots = np.pad(np.unique(np.quantile(values, np.linspace(0, 1, 7))), 3, "edge")
    spline = BSpline(knots, np.eye(len(knots) - 4), 3)
    new = np.linspace(values.min() - 1, values.max() + 1, 50)
    edge = new.clip(values.min(), values.max())
    with pytest.warns(sj.FitWarning, match="extended straight") as caught:
        found = encode(learned, {"x": new})
    assert len(caught) == 1
    assert_same_span(found, spline(edge) + (new - edge)[:, None] * spline(edge, 1))


@pytest.mark.parametrize(
    "right", ["g*h", "g:h", "g/h", "C(g, contr.sum) * h", "C(g, contr.poly) * C(h, contr.helmert)"]
)
@pytest.mark.parametrize("cell", ["pu", "qu", "rv"])
def test_an_empty_cell_is_named_in_fitting_and_in_predicting(right, cell):
    cells = FRAME["g"] + FRAME["h"]
    seen = FRAME[cells != cell]
    with pytest.warns(sj.FitWarning, match=f"no row has .*= '{cell[0]}', .*= '{cell[1]}'"):
        learned = learn(f"y ~ {right}", seen)
    assert_same_span(encode(learned, seen), pd.get_dummies(cells[cells != cell]))
    message = f"In {(cells == cell).sum()} of 200 rows.*g = {cell[0]}, h = {cell[1]}.*empty cell"
    with pytest.warns(sj.FitWarning, match=message):
        encode(learned, FRAME)


def test_indicators_and_slopes_have_empty_cells_too():
    frame = FRAME.assign(m=a > 0, k=a < -1, a=np.where(FRAME["g"] == "q", 3, a))
    with pytest.warns(sj.FitWarning, match="m = 1, k = 1"):
        assert list(design("y ~ m*k", frame)) == ["m", "k"]
    with pytest.warns(sj.FitWarning, match="all of g:a"):
        learned = learn("y ~ g*a", frame)
    assert list(encode(learned, {"g": ["q", "p"], "a": [3, 1e6]})) == [
        "g[T.q]",
        "g[T.r]",
        "a",
        "g[T.r]:a",
    ]
    with pytest.warns(sj.FitWarning, match="do not determine g:a"):
        encode(learned, {"g": "q", "a": 4})


def test_a_wide_design_keeps_its_columns():
    assert design("y ~ (a + b + x)**3", FRAME[:6]).shape == (6, 7)


@pytest.mark.parametrize(
    ("right", "term"),
    [
        (f"({' + '.join(f'x{j}' for j in range(24))})**6", r"\(x0 \+ … \+ x23\)\*\*6"),
        (" * ".join(f"x{j}" for j in range(24)), "x13"),
        (":".join(f"C(x{j} > 0)" for j in range(24)), "16,777,215 columns"),
        (".**30", r"\*\*30"),
    ],
)
def test_too_many_interactions_are_refused_before_any_is_built(right, term):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 25))).add_prefix("x")
    with pytest.raises(ValueError, match=f"{term}.*limit of 10,000"):
        learn(f"x24 ~ {right}", frame)


def test_an_identifier_is_refused_by_name():
    frame = trial(100_000).assign(patient=[f"P{i // 2}" for i in range(100_000)])
    with pytest.raises(ValueError, match=r"patient, with 49,999 columns.*limit of 10,000"):
        learn("y ~ .", frame)
