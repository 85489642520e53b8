import numpy as np
import pytest
from numpyro import distributions as dist

import rpurn_jax as rp
from rpurn_jax._model.covariates import design_of, prior_doubts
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
}
DATA = rp.Sequences.from_arrays([[0, 1, 1, 0], [1, 0, 0, 1]], covariates=COVARIATES)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("x + C(kind)", {"x": X, "C(kind)[T.b]": [0, 1, 0] * 3, "C(kind)[T.c]": [0, 0, 1] * 3}),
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
