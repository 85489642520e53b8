"""A fit's samples on new data, through `fit.model` and through `rp.model`."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood
from scipy import special, stats

import rpurn_jax as rp
from tests.reference import multiscale_probability

KEY = jax.random.key(0)
X = np.array([0.0, 1, -1, 2, 0, -2, 1, 0, 8])
KIND = np.array(list("abcabcabc"))
CODES = [0, 0, 2, 1, 1, 0, 2, 2, 1]
OLD = rp.Sequences(CODES, [4, 3, 2], "xyz", "PQR", covariates={"x": X, "kind": KIND})
# Other clusters' order, categories' order, mean, and reference level.
NEW_X, NEW_KIND = np.array([3.0, 2, 4, 3, 5]), np.array(list("bccbc"))
NEW = rp.Sequences.from_arrays(
    {"R": list("zzy"), "P": list("yz")}, "zy", covariates={"x": NEW_X, "kind": NEW_KIND}
)


@pytest.fixture(autouse=True)
def _as_numpyro_needs(x64):
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def fit_with(prior_fit):
    return functools.partial(prior_fit, data=OLD, count=2, seed=1)


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return rp.load(folder / "fit.nc")


def total(model, samples, *args, **options):
    terms = jax.jit(lambda x: log_likelihood(model, x, *args, **options))(samples)
    return float(terms["observations"][0].sum())


def expected_on_new(samples, terms):
    alpha, beta = (np.broadcast_to(samples[x][0], 3) for x in ("alpha", "beta"))
    b0, shifts = np.broadcast_to(samples["b0"][0], (3, 3)), terms @ samples["coefficient"][0]
    return sum(
        np.log(
            multiscale_probability(
                alpha[[i]], beta[[i]], b0[i], path, special.softmax(np.log(b0[i]) + shift, 1)
            )
        )
        for i, path, shift in ((2, [2, 2, 1], shifts[:3]), (0, [1, 2], shifts[3:]))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"pooling": "complete", "memory_by_cluster": True},
        {"pooling": "partial", "pin": {"alpha": 2.0}},
        {"pooling": "none", "priors": {"b0": dist.LogNormal(), "coefficient": dist.Normal()}},
    ],
)
def test_new_data_gets_the_fits_centres_levels_clusters_and_categories(fit_with, tmp_path, options):
    fit = fit_with(formula="center(x) + kind", **options)
    terms = np.column_stack([NEW_X - X.mean(), NEW_KIND == "b", NEW_KIND == "c"])
    expected = expected_on_new(fit.get_samples(), terms)
    for own in (fit, reloaded(fit, tmp_path)):
        assert total(own.model, own.get_samples(), NEW) == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {"pooling": "complete", "pin": {"b0_total": 3.123456789}, "B0": [1, 0, 2.123456789]},
        {"pooling": "partial", "pin": {"alpha": 2.123456789}, "B0": "long-run"},
        {"pooling": "partial", "priors": {"b0": [1, 2, 3.123456789], "concentration": 4.0}},
        {"pooling": "partial", "priors": {"p0": [0.2, 0.3, 0.5]}, "formula": "x"},
        {"pooling": "none", "priors": {"beta": 1.0}, "memory_by_cluster": True, "B0": np.eye(3)},
        {"priors": {"alpha": [1, 2], "coefficient": [[1, 0, -1]]}, "memories": 2, "formula": "x"},
    ],
)
def test_a_loaded_fit_has_the_same_model(fit_with, tmp_path, options):
    fit = fit_with(**options)
    ours, theirs = (jax.tree.flatten(x._specification) for x in (fit, reloaded(fit, tmp_path)))
    assert ours[1] == theirs[1]
    for pair in zip(ours[0], theirs[0], strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-14)


def test_a_prior_that_a_file_has_only_in_words_is_not_guessed(fit_with, tmp_path):
    own = reloaded(fit_with(priors={"beta": dist.Uniform(0, 1.23456)}), tmp_path)
    assert not own._specification.beta_below_one
    # The first release had another default.
    old = rp.load(Path(__file__).with_name("fit_format_1.nc"))
    for fit, name in ((own, "beta"), (old, "concentration")):
        with pytest.raises(ValueError, match=f"its prior on {name} only in words"):
            jax.eval_shape(handlers.seed(fit.model, 0))
        assert not hasattr(fit.to_arviz(predictive_draws=0), "log_prior")


@pytest.mark.slow
def test_a_new_cluster_is_drawn_from_the_population_and_a_known_one_is_not(fit_with):
    fit = fit_with("partial", count=1, priors={"alpha": 0.0, "concentration": 5.0})
    samples = {name: np.repeat(x, 500, 0) for name, x in fit.get_samples().items()}
    data = rp.Sequences.from_arrays({"S": [0] * 200, "Q": [0] * 200})
    found = jax.jit(lambda x: Predictive(fit.model, x)(KEY, data, observed=False))(samples)
    colour = samples["p0_mean"][0].argmax()
    new, mean = np.asarray(found["new_p0"])[:, 0, colour], samples["p0_mean"][0, colour]
    assert stats.kstest(new, stats.beta(5 * mean, 5 * (1 - mean)).cdf).pvalue > 1e-3
    shares = (np.asarray(found["draws"]) == colour).mean(-1)
    errors = shares - np.column_stack([new, samples["p0"][:, 1, colour]])
    assert abs(errors).max() < 5 * np.sqrt(0.25 / 200)


def test_new_data_that_cannot_be_matched_is_refused(fit_with):
    with_formula, with_starts = fit_with(formula="kind"), fit_with("none", B0=np.eye(3))
    other_level = rp.Sequences([0], [1], "x", covariates={"kind": ["d"]})
    for fit, data, message in (
        (with_formula, other_level, "'kind' holds 'd', which the fit never saw"),
        (with_formula, [0, 1], "uses 'kind'. The new covariates are none"),
        (with_starts, rp.Sequences([0, 1], [2], "xw"), "holds 'w', which the fit never saw"),
        (with_starts, [[0, 1], [1, 2]], "3 labelled clusters, and data has 2 without labels"),
        (with_starts, {"S": [0, 1]}, "none for 'S'"),
    ):
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(lambda: handlers.seed(fit.model, 0)(data))  # noqa: B023


@pytest.mark.slow
@pytest.mark.parametrize("source", ["fit", "NumPyro"])
def test_the_plain_model_follows_the_centre_of_its_samples(fit_with, source):
    samples = fit_with(formula="x").get_samples()
    if source == "NumPyro":
        samples = jax.jit(lambda x: Predictive(rp.model, num_samples=2)(x, OLD, formula="x"))(KEY)
        samples = {name: np.array(x) for name, x in samples.items() if name != "observations"}
    data = rp.Sequences([2, 2, 1, 1, 2], [3, 2], "xyz", covariates={"x": NEW_X})
    sampled = {name: x for name, x in samples.items() if name not in ("p0", "b0")}
    expected = expected_on_new(samples, NEW_X[:, None])
    assert total(rp.model, sampled, data, formula="x") == pytest.approx(expected)


@pytest.mark.slow
def test_the_plain_model_simulates_at_new_covariates(fit_with):
    fit = fit_with(formula="x", count=2, priors={"alpha": 0.0})
    samples, x = fit.get_samples(), 6 + np.arange(4000) % 2
    data = rp.Sequences(0 * x, [4000], "xyz", covariates={"x": x})
    predictive = Predictive(rp.model, samples)
    options = {"formula": "x", "priors": {"alpha": 0.0}, "observed": False}
    codes = jax.jit(lambda key: predictive(key, data, **options))(KEY)["observations"][0]
    p0 = special.softmax(np.log(samples["p0"][0]) + x[:, None] * samples["coefficient"][0], 1)
    assert abs(np.bincount(codes, minlength=3) / 4000 - p0.mean(0)).max() < 4 * 0.5 / 4000**0.5


@pytest.mark.parametrize("formula", ["center(x)", "bs(x, df=3)", "poly(x, 2)", "kind"])
def test_the_plain_model_refuses_samples_of_other_centres_knots_or_levels(fit_with, formula):
    predictive = Predictive(rp.model, fit_with(formula=formula).get_samples())

    def simulate(**covariates):
        data = rp.Sequences(OLD.codes, OLD.lengths, "xyz", covariates=covariates)
        jax.eval_shape(lambda: predictive(KEY, data, formula=formula, observed=False))

    simulate(x=X[::-1], kind=KIND[::-1])
    # The terms have the same names, but the reference level is another.
    with pytest.raises(ValueError, match=r"other terms, centres, knots or levels.*fit\.model"):
        simulate(x=X + 1, kind=np.where(KIND == "a", "A", KIND))


def test_the_plain_model_says_what_it_cannot_know(fit_with):
    samples = fit_with("partial", formula="x").get_samples()

    def simulate(samples, data):
        predictive = Predictive(rp.model, samples)
        jax.eval_shape(lambda: predictive(KEY, data, "partial", formula="x", observed=False))

    with pytest.warns(rp.MisfitWarning, match="taken to be for this data"):
        simulate({name: x for name, x in samples.items() if not name.startswith("term_")}, OLD)
    with pytest.raises(ValueError, match=r"shape \(3, 3\), and this data needs \(2, 3\)"):
        simulate(samples, rp.Sequences([0] * 5, [3, 2], "xyz", covariates={"x": NEW_X}))
    with pytest.raises(ValueError, match=r"(?s)is constant.*fit\.model"):
        simulate(samples, rp.Sequences([0] * 3, [1] * 3, "xyz", covariates={"x": [2] * 3}))
