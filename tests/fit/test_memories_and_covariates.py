"""Fits with several memories and a formula, from the posterior to everything that uses it."""

import dataclasses
import functools
import itertools
import json

import arviz as az
import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood
from scipy import special, stats

import rpurn_jax as rp
from rpurn_jax._data.table import to_table
from rpurn_jax._fit.density import Posterior
from rpurn_jax._model.draws import evenly_spaced, sample_prior
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.specification import specify
from rpurn_jax._report.findings import Findings
from rpurn_jax._report.formats import as_json
from rpurn_jax._report.screen import as_screen
from rpurn_jax._sampling.diagnostics import ess_bulk
from rpurn_jax.plot._effects import shares_along
from tests.reference import looped_log_terms, multiscale_probability

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
PATHS = [[0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 2, 0], [1, 1, 1, 1, 0, 1, 1], [2, 0, 0]]
X = 50 + np.arange(22) % 5
SMALL = rp.Sequences.from_arrays(PATHS, covariates={"x": X})
URN = rp.MultiscaleUrn([2.0, 0.15], [0.1, 0.95], [0.5, 0.3, 0.2])
COEFFICIENT = np.array([[0.1, -0.15, 0.05], [-0.6, 0.0, 0.6]])
OPTIONS = {"memories": 2, "formula": "hour + kind"}


def terms_of(covariates):
    return np.column_stack([covariates["hour"], np.asarray(covariates["kind"]) == "b"])


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    covariates = {"hour": rng.integers(24, size=6000), "kind": rng.choice(["a", "b"], 6000)}
    p0 = special.softmax(np.log(URN.b0) + terms_of(covariates) @ COEFFICIENT, 1)
    draws = rp.simulate(KEY, URN, 1500, p0=p0.reshape(4, 1500, 3))
    return rp.Sequences(np.ravel(draws), [1500] * 4, "xyz", "abcd", covariates=covariates)


@pytest.fixture(scope="module")
def fit(data):
    return rp.fit(data, **OPTIONS)


def one_draw(fit, covariates):
    """The fit cut down to its first draw, with that draw's alpha, beta and p0 by row."""
    draw = {name: x[0] for name, x in fit.get_samples(1).items()}
    p0 = special.softmax(np.log(draw["p0"]) + terms_of(covariates) @ draw["coefficient"], 1)
    single = dataclasses.replace(fit, posterior=fit.posterior.isel(chain=[0], draw=[0]))
    return single, draw["alpha"], draw["beta"], p0


@functools.cache
def importance_sample(pooling, count=600_000):
    """The posterior by weighting draws from the stated priors, with the likelihood as a loop."""
    rng = np.random.default_rng(0)
    beta, W = np.sort(rng.random((count, 2))), rng.random((count, 1))
    alpha = W / (1 - W) * rng.dirichlet([1, 1], count) * (1 - beta)
    coefficient = rng.normal(0, 2 / (2 * X.std()), (count, 3))
    coefficient -= coefficient.mean(1, keepdims=True)
    mean, spread = rng.dirichlet(np.ones(3), count), rng.beta(1.25, 2.0, (count, 1))
    weights, x = np.ones(count), iter(X - X.mean())
    # The draws' axis goes last, where NumPy is quickest.
    strength, decay = alpha.T.copy(), beta.T.copy()
    factors = {value: np.exp(value * coefficient.T.copy()) for value in set(X - X.mean())}
    for path in PATHS:
        p0 = mean if pooling == "complete" else rng.gamma(mean * (spread**-2 - 1)) + 1e-200
        own, B = p0.T.copy(), np.zeros((3, 2, count))
        for colour in path:
            b0 = own * factors[next(x)]
            weights *= (b0[colour] / b0.sum(0) + B[colour].sum(0)) / (1 + B.sum((0, 1)))
            B *= decay
            B[colour] += strength
    values = quantities(alpha, beta, coefficient, p0 / p0.sum(1, keepdims=True))
    weights /= weights.sum()
    means = weights @ values
    return means, np.sqrt(weights**2 @ (values - means) ** 2)


def quantities(alpha, beta, coefficient, p0):
    return np.concatenate([alpha / (1 + alpha), beta, coefficient, coefficient**2, p0], -1)


@pytest.mark.filterwarnings("ignore::rpurn_jax.IdentifiabilityWarning")
@pytest.mark.parametrize(
    ("pooling", "sampler"), [("complete", "laplace"), ("partial", "laplace"), ("complete", "nuts")]
)
def test_posterior_is_exact(pooling, sampler):
    post = rp.fit(SMALL, pooling, memories=2, formula="x", sampler=sampler).posterior
    p0 = post["p0_centred"].isel(cluster=-1, missing_dims="ignore")
    draws = quantities(*(x.values for x in (post.alpha, post.beta, post.coefficient[:, :, 0], p0)))
    expected, error = importance_sample(pooling)
    error = np.hypot(error, draws.std((0, 1)) / np.sqrt(ess_bulk(draws)))
    assert (abs(draws.mean((0, 1)) - expected) < 4 * error).all()


def test_it_recovers_the_truth_on_the_users_scale(fit):
    post, table = fit.posterior, fit.summary()
    assert post["alpha"].dims == ("chain", "draw", "memory")
    assert post["coefficient"].dims == ("chain", "draw", "term", "category")
    assert post["term"].values.tolist() == ["hour", "kind[T.b]"]
    assert (post["beta"].diff("memory") > 0).all()
    np.testing.assert_allclose(post["coefficient"].sum("category"), 0, atol=1e-12)
    truth = {"alpha": URN.alpha, "beta": URN.beta, "p0": URN.b0, "coefficient": COEFFICIENT}
    for name, value in truth.items():
        draws = post[name].values
        assert (abs(draws.mean((0, 1)) - value) < 3.5 * draws.std((0, 1))).all()
    np.testing.assert_allclose(post["lam"].values.ravel(), fit.urns().lam[:, 0], rtol=1e-3)
    assert "coefficient[kind[T.b]] ~ ZeroSumNormal(2)" in fit.priors
    assert "not needed" not in str(table)
    theirs = az.summary(fit.to_arviz(predictive_draws=0), round_to="none").loc[table.index]
    np.testing.assert_allclose(theirs["mean"], table["mean"])


def test_a_needless_memory_is_called_so_and_leaves_lambda_right(data):
    urn = rp.Urn(0.6, 0.7, URN.b0)
    draws = rp.simulate(KEY, urn, 1500, 4)
    fit = rp.fit(draws, memories=2)
    assert "The second memory is not needed" in " ".join(str(fit.summary()).split())
    lower, upper = fit.posterior["lam"].quantile([0.025, 0.975])
    assert 0.75 * urn.lam < lower < urn.lam < upper < 1.4 * urn.lam


def test_maximum_likelihood_is_a_maximum_with_the_right_errors(data):
    mle, x = rp.fit_mle(data, **OPTIONS), terms_of(data.covariates)

    def total(point):
        b0 = np.append(point[4:6], 1 - point[4:6].sum())
        free = point[6:].reshape(2, 2)
        p0 = special.softmax(np.log(b0) + x @ np.column_stack([free, -free.sum(1)]), 1)
        return looped_log_terms(data, point[:2], point[2:4], p0).sum()

    point, errors = (
        np.r_[urn.alpha, urn.beta, urn.b0[:2], table.to_numpy()[:, :2].ravel()]
        for urn, table in ((mle.urn, mle.coefficient), (mle.stderr, mle.coefficient_stderr))
    )
    assert mle.converged
    assert total(point) == pytest.approx(mle.log_likelihood)
    steps, hessian = np.diag(0.01 * errors), np.zeros((10, 10))
    for i, j in itertools.combinations_with_replacement(range(10), 2):
        step = steps[i] + steps[j] * (i != j)
        hessian[i, j] = total(point + step) + total(point - step) - 2 * mle.log_likelihood
    diagonal = hessian.diagonal()
    mixed = np.triu(hessian - diagonal - diagonal[:, None], 1) / 2
    covariance = np.linalg.inv(-(mixed + mixed.T + np.diag(diagonal)) / 0.01**2)
    np.testing.assert_allclose(covariance.diagonal(), 1, rtol=0.01)
    assert "coefficient[hour, z]" in repr(mle)


def test_a_level_that_never_shows_a_category_is_named(data):
    codes = np.where((data.covariates["kind"] == "b") & (data.codes == 1), 0, data.codes)
    changed, message = data._with_codes(codes), "Where 'kind' is 'b', the category 'y' never occurs"
    with pytest.warns(rp.IdentifiabilityWarning, match=f"{message}|beta is at"):
        assert not (mle := rp.fit_mle(changed, **OPTIONS)).converged
    assert message in mle.warnings[-1]
    with pytest.warns(rp.IdentifiabilityWarning, match=message):
        fit = rp.fit(changed, **OPTIONS)
    assert -8 < fit.posterior["coefficient"].sel(term="kind[T.b]", category="y").mean() < -1.5


def test_odds_ratios_are_printed_against_the_first_category(fit, data):
    coefficient = fit.posterior["coefficient"].sel(term="kind[T.b]")
    ratio = np.exp(coefficient.sel(category="z") - coefficient.sel(category="x"))
    row = "kind[T.b], z {:.4g} {:.4g} {:.4g}".format(*ratio.quantile([0.5, 0.1, 0.9]).values)
    findings = Findings("x", to_table("data", data), 0.8, fit=fit)
    for text in (as_screen(findings), repr(fit.summary(0.8))):
        assert "against 'x'" in text
        assert row in " ".join(text.split())
    assert len(pd.concat([fit.summary(), fit.summary()])) == 2 * len(fit.summary())


def test_a_fit_warns_of_its_covariates_values():
    data = SMALL._with_codes(1 * (X > 52) + 1 * (X > 53))
    with pytest.warns(rp.RpurnWarning):
        fit = rp.fit(data, formula="x + cc(x % 3, df=1, constraints='center')", sampler="laplace")
    assert "'x' rule a category out" in " ".join(fit.warnings)
    assert "not given its period" in " ".join(fit.warnings)


def test_effects_says_what_it_can_draw(fit):
    with pytest.raises(ValueError, match="no covariates of p0 to draw\\. Fit with formula="):
        rp.plot.effects(dataclasses.replace(fit, _predictors=Predictors()), "hour")
    with pytest.raises(ValueError, match="of the formula, 'hour', 'kind', got 'day'"):
        rp.plot.effects(fit, "day")


def test_filtering_scoring_and_forecasting_match_a_loop(fit, data):
    single, alpha, beta, p0 = one_draw(fit, data.covariates)
    expected = looped_log_terms(data, alpha, beta, p0)
    psi = rp.filtered(single, "b", categories=["z", "x", "y"])["mean"].sel(category=list("xyz"))
    np.testing.assert_allclose(
        np.log(psi.values[range(1500), data.to_arrays()[1]]), expected[1500:3000]
    )
    tree = single.to_arviz("observation", predictive_draws=0)
    np.testing.assert_allclose(tree["log_likelihood"]["draws"][0, 0], expected)
    np.testing.assert_array_equal(tree["constant_data"]["hour"], data.covariates["hour"])

    future = pd.DataFrame({"hour": np.arange(8) * 3, "kind": list("abbabaab")})
    ahead, p0_ahead = rp.forecast(single, 2, covariates=future)["mean"], one_draw(fit, future)[3]
    # The longer memory leaves 0.95^400 of what came before.
    past, rows = list(data.to_arrays()[2][-400:]), [*p0[4100:4500], *p0_ahead[4:6]]
    chances = np.array(
        [
            [
                np.prod(
                    np.exp(
                        looped_log_terms(
                            rp.Sequences([*past, i, j], [402], "xyz"), alpha, beta, rows
                        )[-2:]
                    )
                )
                for j in range(3)
            ]
            for i in range(3)
        ]
    )
    np.testing.assert_allclose(ahead[2], [chances.sum(1), chances.sum(0)], rtol=1e-4)
    shared = rp.forecast(single, 2, covariates=future[4:6])["mean"]
    np.testing.assert_allclose(shared[2], ahead[2])
    for covariates, message in ((None, "future 'hour', 'kind'"), (future[:3], "or 8 rows.*got 3")):
        with pytest.raises(ValueError, match=message):
            rp.forecast(fit, 2, covariates=covariates)


# The short memory's beta is near 0, so some simulated data has its maximum at that end.
@pytest.mark.filterwarnings("ignore:A memory's beta is at 0")
def test_simulated_data_follows_the_covariates(x64, fit, data):
    single, alpha, beta, p0 = one_draw(fit, data.covariates)
    samples = single.get_samples()

    @jax.jit
    def by_numpyro(key, samples):
        simulated = Predictive(rp.model, samples)(key, data, observed=False, **OPTIONS)
        return simulated, log_likelihood(rp.model, samples, data, **OPTIONS)

    ours = rp.posterior_predictive(KEY, single, 1)[0]
    with jax.numpy_rank_promotion("allow"):
        theirs, terms = (np.asarray(x["observations"]) for x in by_numpyro(KEY, samples))
    np.testing.assert_allclose(terms[0], looped_log_terms(data, alpha, beta, p0))
    assert ours.covariates is data.covariates
    for simulated in (ours, data._with_codes(theirs[0])):
        mle = rp.fit_mle(simulated, **OPTIONS)
        gain = mle.log_likelihood - looped_log_terms(simulated, alpha, beta, p0).sum()
        assert 0 < 2 * gain < stats.chi2.isf(1e-3, 10)


def test_checks_tests_plots_and_reports(fit, data):
    check = rp.check(fit)
    assert check.scores["log_score"].idxmax() == "urn"
    with pytest.warns(rp.MisfitWarning, match="a fit with (covariates|complete pooling)"):
        test = rp.chi2_test(data, lam=fit)
    assert test.lam == pytest.approx(
        float(rp.theory.finite_lam(fit.urns(2000), 1500).mean()), rel=1e-3
    )

    single, *_ = one_draw(fit, data.covariates)
    expected = [one_draw(fit, data.covariates.assign(hour=x))[3].mean(0) for x in (0, 20)]
    # It averages over 100 of the observations, whose kind moves a share by up to 0.2.
    found = shares_along(single, "hour", pd.Series([0.0, 20.0]))[0]
    np.testing.assert_allclose(found, expected, atol=4 * 0.1 / 10)
    hour, kind = rp.plot.effects(fit).axes
    assert [x.get_text() for x in kind.get_xticklabels()] == ["a", "b"]
    assert (np.diff(hour.lines[1].get_ydata()) < 0).all()
    titles = [ax.get_title("left").split(":")[0] for ax in rp.plot.posterior(fit).axes]
    assert titles[:4] == ["alpha[0]", "beta[0]", "alpha[1]", "beta[1]"]

    findings = Findings("x", to_table("data", data), 0.95, fit=fit, test=test, check=check)
    found, means = (
        json.loads(as_json(findings))["parameters"],
        fit.posterior.mean(("chain", "draw")),
    )
    assert [x["mean"] for x in found["beta"]] == pytest.approx(means["beta"].values)
    assert found["coefficient"]["kind[T.b]"]["x"]["mean"] == pytest.approx(
        means["coefficient"][1, 0].item()
    )
    assert max(map(len, as_screen(findings).splitlines())) <= 100


@pytest.mark.parametrize("pooling", ["complete", "partial"])
def test_the_density_is_the_same_on_a_mesh(x64, data, pooling):
    spec = specify(data, pooling, **OPTIONS)
    alone, spread = (Posterior(spec, data, x).joint() for x in (None, jax.make_mesh((3,), ("x",))))
    position = np.random.default_rng(0).normal(size=alone.dimension)
    values = [float(jax.jit(lambda f, x: f(x).shared)(f, position)) for f in (alone, spread)]
    assert values[0] == pytest.approx(values[1], rel=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"pooling": "partial", "memories": 3, "memory_by_cluster": True, "pin": {"b0_total": 4}},
        {
            "pooling": "none",
            "memories": 2,
            "priors": {"b0": dist.LogNormal(), "coefficient": dist.StudentT(3, 0, 0.01)},
        },
        {
            "memories": 2,
            "priors": {
                "beta": dist.Beta(np.array([2, 9]), 2),
                "alpha": dist.LogNormal(),
                "p0": [0.2, 0.3, 0.5],
                "coefficient": [[0.01, 0, 0.02]],
            },
        },
    ],
)
def test_a_draw_decides_the_numpyro_model_under_other_options(x64, options):
    options = {"pooling": "complete", "formula": "x"} | options
    with jax.numpy_rank_promotion("allow"):
        prior = sample_prior(0, specify(SMALL, **options), SMALL, 1)
        draw = {name: x[0] for name, x in evenly_spaced(prior, 1).items()}

        @jax.jit
        def total(draw):
            trace = handlers.trace(handlers.condition(rp.model, draw)).get_trace(SMALL, **options)
            return trace["observations"]["fn"].log_prob(trace["observations"]["value"]).sum()

        found = float(total(draw))
    alpha, beta, b0 = (
        np.broadcast_to(draw[x], (3, draw[x].shape[-1])) for x in ("alpha", "beta", "b0")
    )
    shifts, expected = np.split(X[:, None] * draw["coefficient"], SMALL.starts[1:]), 0
    for i, path in enumerate(PATHS):
        p0 = special.softmax(np.log(b0[i]) + shifts[i], 1)
        expected += np.log(multiscale_probability(alpha[i], beta[i], b0[i], path, p0))
    assert found == pytest.approx(expected)
    assert (np.diff(beta) > 0).all()


def test_a_saved_fit_keeps_its_covariates_and_opens_without_its_formula(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    with monkeypatch.context() as patch:
        patch.setattr(formulaic, "Formula", lambda *_, **__: pytest.fail("It was parsed."))
        loaded = rp.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(fit)
        assert rp.filtered(loaded, "a", num_draws=3).identical(rp.filtered(fit, "a", num_draws=3))
    assert (loaded.formula, loaded.memories) == ("hour + kind", 2)
    assert loaded.posterior.identical(fit.posterior)
    assert loaded.prior.identical(fit.prior)
    pd.testing.assert_frame_equal(loaded.data.covariates, fit.data.covariates)
    future = {"covariates": {"hour": [3], "kind": ["b"]}, "num_draws": 5}
    assert rp.forecast(loaded, **future).identical(rp.forecast(fit, **future))

    edited = dataclasses.replace(fit._predictors.design, formula=f"hour.to_csv('{tmp_path}/out')")
    dataclasses.replace(fit, _predictors=Predictors(edited)).save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="A formula cannot use"):
        rp.forecast(rp.load(tmp_path / "fit.nc"), **future)
    assert not (tmp_path / "out").exists()
