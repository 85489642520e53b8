import formulaic
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import rpurn_jax as rp
from rpurn_jax._model.covariates import (
    check_rank,
    design_of,
    empty_cells,
    prior_doubts,
    value_doubts,
)
from rpurn_jax._model.formula import columns_of

X = np.array([1.0, 2, 4, 8, 3, 5, 7, 6])
COVARIATES = {
    "x": X,
    "my x": X**2,
    "twice": 2 * X + 1,
    "one": 1 + 0 * X,
    "gap": np.where(X == 4, np.nan, X),
    "kind": list("abcabcab"),
    "shop": list("nnnnssss"),
    "scale": X % 2,
    "my_x": X**3,
    "pi": X % 3,
    "year": 2000 + X,
    "resp.rt": X + 1,
}
DATA = rp.Sequences.from_arrays([[0, 1, 1, 0], [1, 0, 0, 1]], covariates=COVARIATES)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("x + C(kind)", {"x": X, "C(kind)[T.b]": [0, 1, 0] * 3, "C(kind)[T.c]": [0, 0, 1] * 3}),
        ("log(resp.rt) + resp.rt", {"log(`resp.rt`)": np.log(X + 1), "resp.rt": X + 1}),
        ("0 + shop", {"shop[T.s]": [0] * 4 + [1] * 4}),
        ("~ np.log(`my x`) + scale", {"np.log(`my x`)": 2 * np.log(X), "scale": X % 2}),
        (
            "sin(np.pi * x / 4):center(x)",
            {"sin(np.pi * x / 4):center(x)": np.sin(np.pi * X / 4) * (X - 4.5)},
        ),
    ],
)
def test_terms_have_their_names_and_values(formula, expected):
    design = design_of(DATA, formula)
    assert design.terms == tuple(expected)
    np.testing.assert_allclose(design.values[design.rows].T, [x[:8] for x in expected.values()])


def test_new_covariates_get_the_fitted_levels_and_centres():
    design = design_of(DATA, "center(x) + kind + C(scale)")
    new = rp.Sequences.from_arrays([0], covariates={"x": [10], "kind": ["c"], "scale": [1]})
    assert design.on(new.covariates, DATA.covariates).values.tolist() == [[5.5, 0, 1, 1]]
    for change, message in (
        ({"kind": "d"}, "'kind' holds 'd', which the fit never saw"),
        ({"scale": 7.0}, "'scale' holds '7'"),
        ({"x": np.nan}, "'x' lacks a value"),
    ):
        changed = rp.Sequences.from_arrays([0], covariates=new.covariates.assign(**change))
        with pytest.raises(ValueError, match=message):
            design.on(changed.covariates, DATA.covariates)


@pytest.mark.parametrize("fit", [rp.fit, rp.fit_mle])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "x + hour"}, "uses 'hour'. The data's covariates are 'x', 'my x'"),
        ({"formula": "gap"}, "'gap' lacks a value in 1 of 8"),
        ({"formula": "x + one"}, "'one' is constant"),
        ({"formula": "I(x > 100)"}, r"'I\(x > 100\)' is constant"),
        ({"formula": "x + kind + twice"}, "'twice' is collinear with 'x', so"),
        ({"formula": "x + shop", "pooling": "none"}, r"'shop\[T.s\]' is constant within each"),
        ({"formula": "log(x - 1)"}, r"'log\(x - 1\)' is -inf in 1 of 8"),
        ({"formula": "log(kind)"}, r"log\(kind\)"),
        ({"formula": "x + x**2"}, r"write I\(x \*\* 2\)"),
        ({"formula": "I(pi * x)"}, "'pi' has two meanings"),
        ({"formula": "I(`my x` - my_x)"}, "'my x' has two meanings"),
        ({"formula": "scale(x) + scale"}, "'scale' has two meanings"),
        ({"formula": "cc(x, df=3)"}, "constraints='center'"),
        ({"formula": "C(kind, levels=['a', 'b'])"}, "failed.*'c'"),
        ({"formula": "y ~ x"}, "no '~'"),
        ({"formula": "1"}, "names no covariate"),
        ({"formula": "x + ("}, "cannot be read"),
        ({"memories": 0}, "memories must be"),
        ({"memories": 6}, "at most 5"),
    ],
)
def test_trouble_names_its_cause(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit(DATA, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"coefficient": 0}}, "there is no formula"),
        ({"formula": "x", "priors": {"coefficient": dist.HalfNormal()}}, "single real numbers"),
        ({"formula": "x", "priors": {"coefficient": [1, 2, 3]}}, r"\(1, 2\), for the terms 'x'"),
        ({"formula": "x", "priors": {"coefficient": [[0.7]]}}, "Only differences"),
        ({"formula": "x", "priors": {"coefficient": dist.Normal(0.5)}}, "Only differences"),
        ({"memories": 2, "B0": [1, 1]}, "leave out B0"),
        ({"memories": 2, "pin": {"alpha": 1}}, "pin b0_total"),
        ({"memories": 2, "priors": {"beta": dist.Uniform(0, 2)}}, "at most 1"),
        ({"memories": 2, "priors": {"beta": [0.9, 0.2]}}, "must rise"),
        ({"memories": 2, "priors": {"beta": 0.5}}, r"shape \(2,\)"),
        ({"memories": 2, "priors": {"beta": dist.Uniform(np.array([0, 0.5]), 1)}}, "same range"),
    ],
)
def test_priors_that_do_not_suit_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rp.fit(DATA, **options)


@pytest.mark.parametrize(
    "formula",
    [
        "open('f')",
        "x.to_csv('f')",
        "np.load('f')",
        "{x.T}",
        "I([y for y in x])",
        "np.sin.reduce(x)",
    ],
)
def test_a_formula_is_not_a_program(formula):
    with pytest.raises(ValueError, match="A formula cannot use"):
        columns_of(f"x + {formula}")


def test_a_prior_that_would_hold_a_coefficient_at_0_is_pointed_out():
    def doubts(formula, centred=True):
        return " ".join(map(str, prior_doubts(design_of(DATA, formula), True, centred)))

    assert "'I(year ** 2)' is nearly collinear with 'year'" in doubts("year + I(year ** 2)")
    assert "where 'year' is 0, far from the data" in doubts("kind + year", centred=False)
    assert doubts("poly(year, 2)", centred=False) == doubts("year + kind") == ""


def test_an_outlier_does_not_narrow_the_prior():
    x = np.append(np.random.default_rng(0).normal(size=999), 9999)
    data = rp.Sequences.from_arrays(np.arange(1000) % 2, covariates={"x": x})
    assert design_of(data, "x").units == pytest.approx([4], rel=0.1)


def test_future_dates_may_be_text():
    rain = rp.example_data("seattle_rain")
    new = rp.Sequences.from_arrays([0], covariates={"date": ["2016-01-01"]}).covariates
    assert design_of(rain, "date").on(new, rain.covariates).values.tolist() == [[16801]]
    with pytest.raises(ValueError, match="failed"):
        design_of(rain, "C(date // 53)").on(new, rain.covariates)


def test_data_without_covariates_says_how_to_keep_them():
    with pytest.raises(ValueError, match=r"'hour'.*are none.*covariates="):
        rp.fit([0, 1, 1], formula="hour")


@pytest.mark.filterwarnings("ignore")
def test_an_unknown_level_is_refused_whatever_the_warning_filters():
    with pytest.raises(ValueError, match="holds 'c', not among 'a', 'b'"):
        design_of(DATA, "C(kind, levels=['a', 'b'])")
    with pytest.raises(ValueError, match=r"holds '3.0', not among"):
        design_of(DATA, "C(x // 3)").on(DATA.covariates.assign(x=9.0), DATA.covariates)


def with_covariates(codes=None, **columns):
    size = len(next(iter(columns.values())))
    return rp.Sequences.from_arrays(
        np.arange(size) % 2 if codes is None else codes, covariates=columns
    )


@pytest.fixture(scope="module")
def large():
    rng, size = np.random.default_rng(0), 100_000
    levels = {"shop": 300, "item": 300, "few": 20, "some": 25, "most": 501, "more": 502}
    columns = {x: pd.Categorical(rng.integers(count, size=size)) for x, count in levels.items()}
    return with_covariates(t=np.arange(size), hour=rng.integers(24, size=size), **columns)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("shop * item", "89,999 terms"),
        ("shop + item", "598 terms"),
        ("few * some + hour + t", "501 terms"),
        ("more", "502 levels"),
        ("C(t)", "100,000 levels"),
        ("C(t // 2)", "49,999 terms"),
        ("shop:bs(t, df=5)", "1,499 terms"),
        ("bs(t, df=10 ** 6)", "999,999 terms"),
        ("bs(t, degree=9000)", "8,999 terms"),
        ("center(poly(t, 100000))", "99,999 terms"),
        ("cr(t, 300) + cc(t, 201)", "501 terms"),
        ("(t + hour + shop) ** 50", "over 100,000 products"),
        (" * ".join(f"I(t % {i})" for i in range(30)), "over 100,000 products"),
    ],
)
def test_too_many_terms_are_refused_before_any_is_built(large, monkeypatch, formula, message):
    materializer = formulaic.materializers.PandasMaterializer
    monkeypatch.setattr(materializer, "get_model_matrix", lambda *_: pytest.fail("It was built."))
    with pytest.raises(ValueError, match=message):
        design_of(large, formula)


@pytest.mark.parametrize(
    ("formula", "shape"),
    [("most", (501, 500)), ("few * some", (500, 499))],
)
def test_the_most_terms_are_built_for_the_distinct_rows_alone(large, formula, shape):
    design = design_of(large, formula)
    check_rank(design, large, by_cluster=True)
    assert design.values.shape == shape


def test_a_spline_may_have_the_most_terms():
    data = with_covariates(x=np.arange(1000))
    assert len(design_of(data, "cr(x, df=500, constraints='center')").terms) == 500


def test_centres_and_knots_come_from_every_observation():
    rng = np.random.default_rng(0)
    data = with_covariates(x=rng.poisson(6, 300), kind=rng.choice(list("abc"), 300))
    formula = "kind:scale(x) + bs(x, df=5) + poly(x, 2) + cc(x, df=3, constraints='center')"
    expected = formulaic.model_matrix(formula, data.covariates).drop(columns="Intercept")
    design = design_of(data, formula)
    np.testing.assert_allclose(design.values[design.rows], expected[list(design.terms)], atol=1e-12)
    np.testing.assert_allclose(design.centre, expected[list(design.terms)].mean(), atol=1e-12)


@pytest.mark.parametrize("size", [30, 3000])
def test_a_value_far_from_the_rest_is_named(size):
    def ages(value):
        return with_covariates(age=np.append(18 + np.arange(size) * 7 % 60, value))

    for fit in (rp.fit, rp.fit_mle):
        with pytest.raises(ValueError, match=r"'age' is 99999999 in 1 of .* between 18 and 7"):
            fit(ages(99999999), formula="age")
    (doubt,) = value_doubts(design_of(ages(999), "age"), ages(999))
    assert "'age' is 999 in 1 of" in str(doubt)
    for value, formula in ((110, "age"), (99999999, "clip(age, 0, 90)"), (999, "I(age > 40)")):
        assert not value_doubts(design_of(ages(value), formula), ages(value))


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("`the hour`, df=4", ["23 from the data, and 23 counts as 0"]),
        ("`the hour` % 12 + 1, 4, upper_bound=12", ["11 from the data, and 12 counts as 1"]),
        ("`the hour`, df=4, lower_bound=0, upper_bound=24", []),
        ("`the hour`, 4, None, 0, 24", []),
    ],
)
def test_a_cyclic_spline_without_its_period_is_pointed_out(arguments, expected):
    data = with_covariates(**{"the hour": np.arange(96) % 24})
    doubts = value_doubts(design_of(data, f"cc({arguments}, constraints='center')"), data)
    assert all(x in str(doubt) for x, doubt in zip(expected, doubts, strict=True))


U, V = np.random.default_rng(0).integers(-20, 21, size=(2, 2000))
COIN = np.arange(2000) % 2


@pytest.mark.parametrize(
    ("codes", "formula", "expected"),
    [
        (
            1 * (U > 3),
            "v + u",
            ["'u' rule a category out, since it separates them: it is at most 3"],
        ),
        (np.where(U == 3, COIN, U < 3), "u", ["at most 3 for '1', and at least 3 for '0'"]),
        (2 * (U > 3) + COIN, "u", ["for '0', '1', and at least 4 for '2', '3'"]),
        (1 * (U + V > 3), "u + v", ["Together, 'u', 'v' separate"]),
        (np.where(abs(U) < 5, 2, COIN), "poly(u, 2)", ["'poly(u, 2)[2]' rule"]),
        (np.where(abs(U - 9) < 5, 2, COIN), "poly(u, 2)", ["separate '2' from the rest"]),
        (np.where(abs(U) < 5, 2, COIN), "u", []),
        (1 * ((U + V > 3) ^ (np.arange(2000) == (U + V).argmax())), "u + v", []),
        (COIN, "u * v", []),
    ],
)
def test_terms_that_separate_the_categories_are_named(codes, formula, expected):
    data = with_covariates(codes, u=U, v=V)
    doubts = empty_cells(design_of(data, formula), data, "")
    assert all(x in str(doubt) for x, doubt in zip(expected, doubts, strict=True))
