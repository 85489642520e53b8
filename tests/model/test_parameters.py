"""The table of parameters, and everything that reads it."""

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from scipy import special, stats

import rpurn_jax as rp
from rpurn_jax._fit.density import Posterior, compiled_shared_parameters, shared_parameters
from rpurn_jax._model import laws
from rpurn_jax._model.draws import marginal_prior, sample_prior
from rpurn_jax._model.memories import SharedOdds
from rpurn_jax._model.parameters import PARAMETERS, describe_priors
from rpurn_jax._model.specification import specify
from rpurn_jax._sampling.density import LogDensity
from rpurn_jax._sampling.diagnostics import ess_bulk

pytestmark = pytest.mark.usefixtures("x64")

# First observations say nothing of memory. No other test has 11 categories, and so none shares
# code that was compiled from other rows.
FIRSTS = rp.Sequences([0, 1], [1, 1], range(11))
STATED = {
    "beta": stats.beta(2, 5),
    "w": stats.beta(3, 4),
    "spread": stats.beta(6, 9),
    "share": stats.beta(2, 20),
}


@pytest.fixture
def other_rows(monkeypatch):
    for name, default in (
        ("beta", laws.Beta(2, 5)),
        ("alpha", laws.Beta(3, 4)),
        ("concentration", laws.Beta(6, 9)),
        ("p0", laws.Dirichlet(2)),
        ("coefficient", laws.ZeroSumNormal(0.5)),
    ):
        monkeypatch.setitem(PARAMETERS, name, PARAMETERS[name]._replace(default=default))


def quantities(draws):
    alpha, beta, p0 = (np.asarray(draws[name]) for name in ("alpha", "beta", "p0_mean"))
    values = {"beta": beta, "w": alpha / (alpha + 1 - beta), "share": p0[..., 0]}
    if "concentration" in draws:
        values["spread"] = (1 + np.asarray(draws["concentration"])) ** -0.5
    return values


def stated_log_density(values, jacobian):
    """Return that of beta, w, the spread and p0_mean, with a Jacobian for the first three."""
    x = quantities(values)
    total = stats.dirichlet.logpdf(values["p0_mean"], [2] * 11)
    names = "beta", "w", "spread"
    return total + sum(STATED[name].logpdf(x[name]) + jacobian(name, x) for name in names)


@pytest.mark.slow
def test_other_rows_change_the_posterior_its_prior_and_the_printed_text(other_rows):
    with pytest.warns(rp.IdentifiabilityWarning, match="single observation"):
        fit = rp.fit(FIRSTS, "partial", sampler="laplace")
    assert fit.priors == (
        "beta ~ Beta(2, 5)",
        "r / (|b0| + r) ~ Beta(3, 4), for r = alpha / (1 - beta)",
        "p0 ~ Dirichlet(concentration * p0_mean) in each cluster",
        "p0_mean ~ symmetric Dirichlet(2)",
        "1 / sqrt(1 + concentration) ~ Beta(6, 9)",
        "B0 = 0",
    )
    for prior in (fit.prior, marginal_prior(fit._prior_source, fit.data)):
        for name, draws in quantities(prior).items():
            assert stats.kstest(draws[0], STATED[name].cdf).pvalue > 1e-3
    # The likelihood is p0_mean[0] p0_mean[1].
    exact = STATED | {"share": stats.beta(3, 21)}
    for name, draws in quantities(fit.posterior).items():
        error = exact[name].std() / np.sqrt(ess_bulk(draws[..., None])[0])
        assert abs(draws.mean() - exact[name].mean()) < 4 * error


@pytest.mark.slow
def test_other_rows_change_the_numpyro_model_and_the_density_of_nuts(other_rows):
    joint = Posterior(specify(FIRSTS, "partial"), FIRSTS).joint()
    positions = np.random.default_rng(0).normal(size=(2, joint.dimension))

    @jax.jit
    def evaluate(position):
        log_density, values, *_ = joint(position)
        trace = handlers.trace(handlers.condition(rp.model, values)).get_trace(FIRSTS, "partial")
        names = "beta", "alpha", "concentration", "p0_mean"
        return log_density, values, sum(trace[x]["fn"].log_prob(values[x]) for x in names)

    def to_site(name, x):
        slopes = {"beta": 1, "w": (1 - x["w"]) ** 2 / (1 - x["beta"])}
        return np.log(slopes.get(name, x["spread"] ** 3 / 2))

    def to_logit(name, x):
        return np.log(x[name] * (1 - x[name]))

    # The two positions differ in the memory alone, so the clusters' terms are the same.
    positions[1, 2:] = positions[0, 2:]
    rests = []
    for log_density, values, of_sites in jax.device_get([evaluate(x) for x in positions]):
        assert of_sites == pytest.approx(stated_log_density(values, to_site))
        rests.append(log_density - stated_log_density(values, to_logit))
    assert rests[0] == pytest.approx(rests[1])


def test_other_rows_change_several_memories_and_the_coefficients(other_rows):
    data = rp.Sequences([0, 1, 2, 0], [4], range(11), covariates={"x": [0, 4, 0, 4]})
    spec = specify(data, "complete", memories=2, formula="x")
    assert "coefficient[x] ~ ZeroSumNormal(0.125)" in describe_priors(spec)
    prior = sample_prior(0, spec, data, 4000).isel(chain=0)
    odds = (prior["alpha"] / (1 - prior["beta"])).sum("memory")
    for draws, cdf in (
        (odds / (1 + odds), STATED["w"].cdf),
        (prior["beta"][:, 1], lambda x: STATED["beta"].cdf(x) ** 2),
        (prior["coefficient"][:, 0, -1], stats.norm(0, 0.125 * np.sqrt(10 / 11)).cdf),
    ):
        assert stats.kstest(draws, cdf).pvalue > 1e-3


def test_the_numpyro_law_of_several_alphas_has_the_stated_share():
    scale = np.array([0.5, 0.1])
    alpha = np.asarray(
        jax.jit(lambda key: SharedOdds(laws.Beta(1, 1), scale).sample(key, (2000,)))(
            jax.random.key(0)
        )
    )
    odds = (alpha / scale).sum(1)
    for share in (odds / (1 + odds), alpha[:, 0] / scale[0] / odds):
        assert stats.kstest(share, "uniform").pvalue > 1e-3

    # From W and its split to the alphas, the Jacobian is odds (1 + odds)^2 times the scales.
    log_prob = jax.jit(SharedOdds(laws.Beta(3, 4), scale).log_prob)(alpha[0])
    expected = STATED["w"].pdf(odds[0] / (1 + odds[0])) / (odds[0] * (1 + odds[0]) ** 2 * 0.05)
    assert np.exp(log_prob) == pytest.approx(expected)


@pytest.mark.parametrize(
    "law",
    [
        laws.Beta(1, 1),
        laws.ScaledOdds(laws.Beta(1, 1), 0.3),
        laws.ScaledOdds(laws.Beta(0.5, 3), 2.0, -1.0),
        laws.Concentration(laws.Beta(1.25, 2)),
        laws.Dirichlet(np.array([0.5, 1, 3])),
        laws.ZeroSumNormal(2.0).per_unit(np.array([1.0, 4.0]), 3),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_law_is_the_same_in_each_of_its_forms(law):
    rng = np.random.default_rng(0)
    free = 2.5 * rng.standard_t(4, (20_000, *law.free_shape))
    values, log_density = law.constrain(free)

    @jax.jit
    @jax.vmap
    def by_numpyro(free):
        value = law.constrain(free)[0]
        slopes = jax.jacfwd(lambda x: law.constrain(x)[0])(free)
        if isinstance(law, laws.Dirichlet):
            slopes = slopes[:-1]
        return value, law.distribution().log_prob(value), slopes.reshape(-1, free.size)

    near = np.flatnonzero(abs(free).reshape(len(free), -1).max(1) < 5)[:5]
    in_jax, log_prob, slopes = jax.device_get(by_numpyro(free[near]))
    np.testing.assert_allclose(in_jax, values[near])
    log_volume = np.linalg.slogdet(slopes.mT @ slopes)[1] / 2
    np.testing.assert_allclose(log_prob + log_volume, log_density[near], 1e-6)

    # The density, by importance sampling, against the random draws.
    proposed = stats.t.logpdf(free, 4, scale=2.5).reshape(len(free), -1).sum(1)
    weights, draws = special.softmax(log_density - proposed), law.draw(rng, (len(free),))
    below = (values < np.quantile(draws, 0.3, axis=0)).reshape(len(free), -1)
    error = np.sqrt(0.21 * (weights @ weights + 1 / len(free)))
    assert (abs(weights @ below - 0.3) < 4 * error).all()


@pytest.mark.parametrize(
    "options",
    [
        {"pooling": "complete", "pin": {"b0_total": 3.0}},
        {"pooling": "partial", "pin": {"b0_total": 3.0}},
        {"pooling": "none", "pin": {"b0_total": 3.0}},
        {"pooling": "partial", "pin": {"alpha": 2.0}, "priors": {"beta": 0.5}, "formula": "x"},
    ],
)
def test_numpy_and_jax_give_the_same_shared_parameters(options):
    data = rp.Sequences([0, 1, 2, 0], [2, 2], range(3), covariates={"x": [5, 6, 7, 9]})
    spec, shares = specify(data, **options), np.array([0.1, 0.7, 0.2])
    (sizes, in_numpy), (own_sizes, compiled) = (
        make(spec, shares) for make in (shared_parameters, compiled_shared_parameters)
    )
    assert sizes == own_sizes
    density = LogDensity(None, sizes)
    blocks = density.split(np.random.default_rng(0).normal(0, 3, (50, density.dimension)))
    jax.tree.map(
        lambda *x: np.testing.assert_allclose(*x, 1e-9), in_numpy(blocks), compiled(blocks)
    )


@pytest.mark.parametrize("options", [{}, {"memories": 2}, {"pin": {"alpha": 2.0}}])
def test_the_default_prior_is_flat_in_p0_and_w(data, options):
    prior = marginal_prior(specify(data, "partial", **options), data).isel(chain=0)
    assert stats.kstest(prior["p0_mean"][:, 1], stats.beta(1, 2).cdf).pvalue > 1e-3
    if "memories" in options:
        odds = (prior["alpha"] / (1 - prior["beta"])).sum("memory")
        w = odds / (1 + odds)
    else:
        w = (prior["gamma"] - prior["beta"]) / (1 - prior["beta"])
    assert stats.kstest(w, "uniform").pvalue > 1e-3


def test_given_priors_are_followed(data):
    priors = {"p0": np.array([0.5, 0.3, 0.2]), "beta": dist.Uniform(0.2, 0.4)}
    B0 = np.arange(12).reshape(4, 3)
    spec = specify(data, "complete", priors, B0=B0, memory_by_cluster=True)
    whole = sample_prior(0, spec, data, 4000)
    np.testing.assert_array_equal(whole["B0"][0, 7], B0)
    for prior in (whole, marginal_prior(spec, data)):
        np.testing.assert_allclose(prior["p0"][0, :5], [priors["p0"]] * 5)
        assert stats.kstest(prior["beta"][0, :, -1], stats.uniform(0.2, 0.2).cdf).pvalue > 1e-3


def test_each_clusters_p0_is_drawn_around_the_mean_of_its_own_draw(data):
    prior = sample_prior(0, specify(data, "partial", {"concentration": 20.0}), data, 4000)
    share, mean = prior["p0"][0, :, 2, 0], prior["p0_mean"][0, :, 0]
    ranks = stats.beta.cdf(share, 20 * mean, 20 * (1 - mean))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


def test_the_wording_by_which_saved_fits_are_compared():
    data = rp.Sequences([0, 1, 2, 0], [2, 2], range(3), covariates={"x": [0, 4, 0, 4]})
    assert describe_priors(specify(data, "partial", memories=2, formula="x")) == (
        "beta ~ Uniform(0, 1), for each of 2 memories, sorted",
        "r / (|b0| + r) ~ Uniform(0, 1), for r = the sum of alpha / (1 - beta), split evenly at "
        "random",
        "p0 ~ Dirichlet(concentration * p0_mean) in each cluster at the covariates' means",
        "p0_mean ~ flat Dirichlet at the covariates' means",
        "1 / sqrt(1 + concentration) ~ Beta(1.25, 2)",
        "coefficient[x] ~ ZeroSumNormal(0.5)",
        "B0 = 0",
    )
    assert describe_priors(specify(data, "none", B0="long-run", memory_by_cluster=True)) == (
        "beta ~ Uniform(0, 1) in each cluster",
        "r / (|b0| + r) ~ Uniform(0, 1), for r = alpha / (1 - beta) in each cluster",
        "p0 ~ flat Dirichlet in each cluster",
        "B0 = p0 * alpha / (1 - beta)",
    )
