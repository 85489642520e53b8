"""`rp.model` under NumPyro's own tools."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from numpyro.infer.util import log_density
from numpyro.optim import Adam
from scipy import special, stats

import rpurn_jax as rp
from rpurn_jax._model.draws import evenly_spaced, sample_prior, with_scales
from rpurn_jax._model.specification import specify
from tests.reference import exact_log_likelihood

KEY = jax.random.key(0)
TINY = rp.Sequences.from_arrays([[0, 0, 2, 1, 1, 0], [2, 2, 1]])


@pytest.fixture(autouse=True)
def _as_numpyro_needs():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"pooling": "complete"},
        {"pooling": "partial", "pin": {"alpha": 2.0}},
        {"pooling": "none", "pin": {"b0_total": 7.0}, "B0": "long-run"},
        {"pooling": "none", "priors": {"b0": dist.LogNormal(), "beta": dist.Uniform(1, 2)}},
        {"pooling": "partial", "priors": {"b0": dist.LogNormal(), "concentration": 4.0}},
        {
            "pooling": "complete",
            "memory_by_cluster": True,
            "pin": {"alpha": 1.0},
            "B0": [[1, 0, 2], [0, 0, 1]],
        },
        {
            "pooling": "complete",
            "priors": {"alpha": dist.LogNormal(), "p0": {0: 0.5, 1: 0.3, 2: 0.2}},
            "B0": [1, 0, 2],
        },
    ],
)
def test_a_results_draws_decide_every_site_and_the_likelihood(x64, options):
    draws = sample_prior(0, specify(TINY, **options), TINY, 1)
    draw = {name: x[0] for name, x in evenly_spaced(draws, 1).items()}

    @jax.jit
    def run(draw):
        # With no seed, a site that the draw does not decide is an error.
        trace = handlers.trace(handlers.condition(rp.model, draw)).get_trace(TINY, **options)
        site = trace["observations"]
        values = {name: x["value"] for name, x in trace.items() if name in draw}
        return values, site["fn"].log_prob(site["value"])

    values, terms = jax.device_get(run(draw))
    for name in ("alpha", "beta", "b0", "p0"):
        np.testing.assert_allclose(values[name], draw[name])
    alpha, beta = (np.broadcast_to(draw[x], 2) for x in ("alpha", "beta"))
    b0, B0, p0 = (np.broadcast_to(draw.get(x, 0.0), (2, 3)) for x in ("b0", "B0", "p0"))
    expected = [
        np.diff([exact_log_likelihood(*urn, path[:n]) for n in range(len(path) + 1)])
        for *urn, path in zip(alpha, beta, b0, B0, TINY.to_arrays(), strict=True)
    ]
    np.testing.assert_allclose(terms, np.concatenate(expected))
    np.testing.assert_allclose(p0, b0 / b0.sum(1, keepdims=True))
    for name, value in options.get("pin", {}).items():
        np.testing.assert_allclose(alpha if name == "alpha" else b0.sum(1), value)
    if str(options.get("B0")) == "long-run":
        np.testing.assert_allclose(B0, p0 * (alpha / (1 - beta))[:, None])

    # A fit saved without the sampled scales gets them back.
    for name in {"b0_total", "b0_mean", "alpha_ratio"} & set(draws):
        np.testing.assert_allclose(with_scales(draws.drop_vars(name))[name], draws[name])


@pytest.mark.slow
@pytest.mark.parametrize("pin", [{"b0_total": 3.0}, {"alpha": 2.0}])
def test_the_sites_densities_are_those_of_the_stated_priors(x64, pin):
    beta, w, spread, step = 0.6, 0.25, 0.2, 1e-6

    def from_w(w):
        ratio = w / (1 - w) * (1 - beta)
        return 3 * ratio if "b0_total" in pin else 2 / ratio

    def from_spread(spread):
        return 1 / spread**2 - 1

    name = "alpha" if "b0_total" in pin else "b0_total"
    given = {"beta": beta, name: from_w(w), "concentration": from_spread(spread)}
    given |= {"p0_mean": np.ones(3) / 3, "p0": np.ones((2, 3)) / 3}

    @jax.jit
    def run(given):
        model = handlers.condition(rp.model, given)
        trace = handlers.trace(model).get_trace(TINY, "partial", pin=pin)
        log_probs = {x: trace[x]["fn"].log_prob(given[x]) for x in (name, "concentration")}
        return log_probs, (trace["w"]["value"], trace["spread"]["value"])

    log_probs, recorded = jax.device_get(run(given))
    for site, function, x, density in (
        (name, from_w, w, 1),
        ("concentration", from_spread, spread, stats.beta.pdf(spread, 1.25, 2)),
    ):
        slope = abs(function(x + step) - function(x - step)) / (2 * step)
        assert np.exp(log_probs[site]) == pytest.approx(density / slope)
    assert recorded == pytest.approx((w, spread))


@pytest.mark.slow
def test_predictive_and_log_likelihood_follow_a_fit(x64, data, partial_fit):
    samples, count = partial_fit.get_samples(200), 200
    predictive = Predictive(rp.model, samples, return_sites=["lam", "draws", "observations"])
    found = jax.device_get(jax.jit(lambda x: predictive(x, data, "partial", observed=False))(KEY))
    np.testing.assert_allclose(found["lam"].T, [samples["lam"]] * 4)
    np.testing.assert_array_equal((found["draws"] >= 0).sum(-1), [data.lengths] * count)
    np.testing.assert_array_equal(found["draws"][:, 1, :300], found["observations"][:, 500:800])
    ours = np.array([x.codes for x in rp.posterior_predictive(KEY, partial_fit, count)])
    repeats = [(x[:, 1:] == x[:, :-1]).mean(1) for x in (np.array(found["observations"]), ours)]
    assert stats.ks_2samp(*repeats).pvalue > 1e-3

    terms = jax.jit(lambda x: log_likelihood(rp.model, x, data, "partial"))(samples)
    terms = np.asarray(terms["observations"])
    urn = jax.tree.map(lambda x: x[7], partial_fit.urns(count))
    assert terms.shape == (count, 1500)
    assert terms[7].sum() == pytest.approx(rp.log_likelihood(urn, data))


@pytest.mark.slow
def test_other_observations_can_be_conditioned_on(x64):
    given = {"alpha": 0.5, "beta": 0.3, "p0": np.array([0.5, 0.3, 0.2])}
    codes = np.array([1, 1, 1, 0, 2, 2, 0, 0, 1])

    @jax.jit
    def total(given):
        trace = handlers.trace(handlers.condition(rp.model, given)).get_trace(TINY, observed=False)
        return trace["observations"]["fn"].log_prob(trace["observations"]["value"]).sum()

    urn = 0.5, 0.3, given["p0"], [0, 0, 0]
    expected = sum(exact_log_likelihood(*urn, path) for path in (codes[:6], codes[6:]))
    assert float(total(given | {"observations": codes})) == pytest.approx(expected)


POINT = {"alpha": 0.5, "beta": 0.3, "p0": np.array([0.5, 0.3, 0.2])}
FLAT_P0 = np.log(2)


def exact_terms(alpha=0.5, beta=0.3, b0=POINT["p0"], B0=(0, 0, 0)):
    return np.concatenate(
        [
            np.diff([exact_log_likelihood(alpha, beta, b0, B0, x[:n]) for n in range(len(x) + 1)])
            for x in TINY.to_arrays()
        ]
    )


def default_log_prior(alpha, unit=0.7):
    """alpha / unit is the odds of a uniform share."""
    return np.log(unit / (unit + alpha) ** 2) + FLAT_P0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("handler", "weights"),
    [
        (handlers.mask, np.array([1, 1, 0, 1, 0, 1, 0, 1, 1], bool)),
        (handlers.mask, False),
        (handlers.scale, np.arange(1.0, 10)),
        (handlers.scale, 2.5),
    ],
)
def test_an_array_weighs_the_observations_and_one_number_the_whole_density(x64, handler, weights):
    def found(alpha):
        return log_density(handler(rp.model, weights), (TINY,), {}, POINT | {"alpha": alpha})[0]

    def expected(alpha):
        of_prior = 1 if np.ndim(weights) else weights
        return of_prior * default_log_prior(alpha) + (weights * exact_terms(alpha)).sum()

    slope = (expected(0.5 + 1e-6) - expected(0.5 - 1e-6)) / 2e-6
    assert jax.jit(jax.value_and_grad(found))(0.5) == pytest.approx((expected(0.5), slope))


@pytest.mark.slow
def test_the_density_has_a_gradient_in_the_parameters_of_its_priors(x64):
    def density(x):
        priors = {"alpha": dist.Exponential(x[0]), "p0": dist.Dirichlet(x[1] * jnp.ones(3))}
        return log_density(rp.model, (TINY,), {"priors": priors}, POINT)[0]

    points = np.array([[2.0, 3.0], [0.5, 1.5]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(density)))(points)
    for (rate, a), value, slope in zip(points, values, slopes, strict=True):
        prior = stats.expon.logpdf(0.5, scale=1 / rate) + stats.dirichlet.logpdf(
            POINT["p0"], [a] * 3
        )
        assert value == pytest.approx(prior + exact_terms().sum())
        in_a = 3 * (special.digamma(3 * a) - special.digamma(a)) + np.log(POINT["p0"]).sum()
        np.testing.assert_allclose(slope, [1 / rate - 0.5, in_a])


@pytest.mark.slow
def test_a_traced_range_of_beta_gives_alpha_the_prior_that_a_known_one_does(x64):
    @jax.jit
    def density(high):
        return log_density(rp.model, (TINY,), {"priors": {"beta": dist.Uniform(0, high)}}, POINT)[0]

    for high, unit in ((0.9, 0.7), (1.0, 0.7), (1.5, 1.0)):
        expected = default_log_prior(0.5, unit) - np.log(high) + exact_terms().sum()
        assert density(high) == pytest.approx(expected)


@pytest.mark.slow
def test_fixed_values_the_pin_and_the_start_may_be_traced(x64):
    @jax.jit
    def density(x):
        priors = {"beta": x, "p0": {0: x / 4, 1: 0.5 - x / 4, 2: 0.5}}
        options = {"priors": priors, "pin": {"b0_total": 2 * x}, "B0": [x, 0, 1]}
        return log_density(rp.model, (TINY,), options, {"alpha": 0.5})[0]

    for x, unit in ((0.5, 0.5), (1.5, 3.0)):
        terms = exact_terms(0.5, x, 2 * x * np.array([x / 4, 0.5 - x / 4, 0.5]), [x, 0, 1])
        assert density(x) == pytest.approx(default_log_prior(0.5, unit) - FLAT_P0 + terms.sum())


def test_every_prior_may_be_traced_in_the_model_and_none_in_a_fit():
    data = rp.Sequences(TINY.codes, TINY.lengths, range(3), covariates={"x": np.arange(9)})

    def options(x):
        positive = dist.TruncatedNormal(x, low=x / 2)
        priors = dict.fromkeys(("alpha", "b0", "concentration"), positive)
        priors |= {"beta": dist.Uniform(x / 2, x), "coefficient": dist.Normal(0 * x, x)}
        return {"pooling": "partial", "priors": priors, "memories": 2, "formula": "x"}

    def alpha(x):
        trace = handlers.trace(handlers.seed(rp.model, 0)).get_trace(data, **options(x))
        return trace["alpha"]["value"]

    assert jax.eval_shape(alpha, 0.5).shape == (2,)
    with pytest.raises(ValueError, match="fit cannot take traced priors"):
        jax.eval_shape(lambda x: rp.fit(data, **options(x)), 0.5)


@pytest.mark.slow
def test_mcmc_finds_the_posterior_and_arviz_sees_each_observation(data, complete_fit):
    mcmc = MCMC(NUTS(rp.model), num_warmup=150, num_samples=400, progress_bar=False)
    mcmc.run(KEY, data)
    tree = az.from_numpyro(mcmc, log_likelihood=True)
    for name in ("alpha", "beta"):
        expected, size = complete_fit.posterior[name], float(az.ess(tree, var_names=name)[name])
        assert size > 50
        assert (
            abs(tree["posterior"][name].mean() - expected.mean()) < 4 * expected.std() / size**0.5
        )
    assert tree["log_likelihood"]["observations"].shape == (1, 400, 1500)
    loo = az.loo(tree)
    assert 2 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 6  # of 4 parameters


@pytest.mark.slow
def test_svi_finds_the_posterior(data, complete_fit):
    guide = autoguide.AutoMultivariateNormal(rp.model)
    svi = SVI(rp.model, guide, Adam(lambda step: 0.05 / (1 + step / 100)), Trace_ELBO())
    run = jax.jit(lambda key: guide.median(svi.run(key, 2000, data, progress_bar=False).params))
    medians = jax.device_get(run(KEY))
    for name in ("alpha", "beta"):
        expected = complete_fit.posterior[name]
        assert abs(medians[name] - float(expected.median())) < expected.std() / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pooling": "some"}, "pooling must be one of 'complete', 'partial', 'none'"),
        (
            {"priors": {"gamma": 1}},
            "'alpha', 'beta', 'half_life', .* 'coefficient', 'p0', 'b0', got 'gamma'",
        ),
        ({"priors": {"alpha": dist.Normal()}}, "never negative"),
        ({"priors": {"beta": -1}}, "at least 0"),
        ({"priors": {"p0": dist.Dirichlet(np.ones(4))}}, r"shape \(3,\)"),
        ({"priors": {"p0": [0.5, 0.2, 0.1]}}, "sums to 0.8"),
        ({"priors": {"p0": [0.5, 0.3, 0.2], "b0": [1, 1, 1]}}, "both b0 and p0"),
        ({"priors": {"concentration": 2}}, "belongs to pooling='partial'"),
        ({"priors": {"alpha": 1}, "pin": {"alpha": 2}}, "cannot also set alpha"),
        ({"pin": {"beta": 1}}, "'b0_total', 'alpha'"),
        ({"priors": {"beta": 1}, "B0": "long-run"}, "needs beta < 1"),
        ({"B0": [1, 2]}, "B0 must have shape"),
        ({"sampler": "laplace", "memory_by_cluster": True}, "Use 'nuts'"),
        ({"priors": {"alpha": 1, "beta": 0.5, "b0": [1, 1, 1]}}, "nothing to fit"),
        ({"num_draws": 0}, "num_draws"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rp.fit(TINY, **options)


def test_one_category_is_refused():
    with pytest.raises(ValueError, match="only one category"):
        rp.fit([0, 0, 0])


@pytest.mark.slow
def test_the_hessian_in_float32_is_the_second_difference_of_the_exact_value():
    def density(alpha):
        values = {"alpha": alpha, "beta": 0.7, "p0": np.array([0.5, 0.3, 0.2])}
        return log_density(rp.model, (TINY,), {"priors": {"alpha": dist.Uniform()}}, values)[0]

    def exact(alpha):
        paths = TINY.to_arrays()
        return sum(exact_log_likelihood(alpha, 0.7, [0.5, 0.3, 0.2], [0] * 3, x) for x in paths)

    expected = (exact(0.501) - 2 * exact(0.5) + exact(0.499)) / 1e-6
    assert jax.hessian(density)(0.5) == pytest.approx(expected, rel=1e-4)
