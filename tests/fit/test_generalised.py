"""A clock, a reinforcement and a pooled memory, held to slow loops and to enumeration."""

import functools
import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.infer import Predictive, log_likelihood
from scipy import special, stats

import rpurn_jax as rp
from rpurn_jax._fit.density import Posterior
from rpurn_jax._model.offsets import standardised_offsets
from rpurn_jax._model.sites import CoordinateSites
from rpurn_jax._model.specification import specify
from rpurn_jax._progress import Progress
from rpurn_jax._sampling import nuts
from rpurn_jax._sampling.density import Evaluation, Hints, LogDensity, Settings
from tests.reference import generalised_means

START, HOUR = np.datetime64("2024-03-01T00:00:00"), np.timedelta64(1, "h")
HOURS = np.array([0, 1, 1, 9, 2, 30, 31, 0, 5, 6, 6, 80])
SMALL = rp.Sequences(
    [0, 0, 1, 1, 1, 0, 0, 1, 1, 0, 1, 1],
    [4, 3, 5],
    "ab",
    "PQR",
    times=START + HOURS * HOUR,
    covariates={"reward": np.arange(12) % 3 / 2, "x": np.arange(12) % 2 * 1.0},
)
BOTH = {"clock": True, "reinforcement": "reward"}
MODELS = {
    "clock": {"clock": True},
    "reinforcement": {"reinforcement": "reward"},
    "two memories": BOTH | {"memories": 2, "pooling": "none"},
    "everything": BOTH | {"formula": "x", "pooling": "partial", "memory_by_cluster": "partial"},
}


@pytest.fixture
def one_draw(prior_fit, x64):
    return functools.partial(prior_fit, data=SMALL, count=1, seed=4)


def looped(fit, cluster, path, hours=(), reward=(), x=()):
    """psi before each draw of a path, at the cluster's own times and covariates and then these."""
    draw = fit.posterior.isel(chain=0, draw=0, cluster=cluster, missing_dims="ignore")
    own = slice(SMALL.starts[cluster], SMALL.starts[cluster] + SMALL.lengths[cluster])
    past = HOURS, SMALL.covariates["reward"].to_numpy(), SMALL.covariates["x"].to_numpy()
    hours, reward, x = (np.append(a[own], b) for a, b in zip(past, (hours, reward, x), strict=True))
    alpha, beta, b0 = (np.atleast_1d(draw[name]) for name in ("alpha", "beta", "b0"))
    retention = 0.5 ** (np.diff(hours, prepend=0) / 24 / float(draw.get("half_life", np.inf)))
    factors = np.exp(reward * np.sum(np.asarray(draw.get("reinforcement", 0))))
    p0 = special.softmax(np.log(b0) + x[:, None] * np.asarray(draw.get("coefficient", 0)), 1)
    empty = np.zeros((len(alpha), 2))
    return generalised_means(alpha, beta, b0, empty, path, factors, retention, p0)[0]


def chances(psi, path):
    return psi[np.arange(len(path)), list(path)]


def law_of(fit, cluster):
    paths = np.array(list(itertools.product([0, 1], repeat=SMALL.lengths[cluster])))
    return paths, np.array([chances(looped(fit, cluster, x), x).prod() for x in paths])


def simulated(seed, lengths, alpha=0.6, beta=0.8, half_life=np.inf, effect=0.0):
    """Return clusters with bursts of activity and rewards, drawn by a plain loop."""
    rng, codes = np.random.default_rng(seed), []
    gaps, reward = rng.lognormal(0, 1.5, sum(lengths)), rng.integers(2, size=sum(lengths))
    for length, a, b in np.broadcast(lengths, alpha, beta):
        B = np.zeros(3)
        for _ in range(length):
            B *= 0.5 ** (gaps[len(codes)] / half_life)
            colour = rng.choice(3, p=np.add([0.5, 0.3, 0.2], B) / (1 + B.sum()))
            B = b * B + a * np.exp(effect * reward[len(codes)]) * (np.arange(3) == colour)
            codes.append(colour)
    return rp.Sequences(
        codes, lengths, range(3), times=gaps.cumsum(), covariates={"reward": reward}
    )


def with_times(data, times):
    return rp.Sequences(data.codes, data.lengths, data.categories, times=times)


def assert_covers(draws, truth):
    assert abs(draws.mean() - truth) < 4 * draws.std()


@pytest.mark.parametrize("model", MODELS)
def test_every_route_to_psi_gives_the_loop(one_draw, model, tmp_path):
    made = one_draw(**MODELS[model])
    made.save(tmp_path / "fit.nc")
    fit, paths = rp.load(tmp_path / "fit.nc"), SMALL.to_arrays()
    psi = [looped(made, i, path) for i, path in enumerate(paths)]
    expected = np.log(np.concatenate(list(map(chances, psi, paths))))
    assert fit._specification.memory_by_cluster == made._specification.memory_by_cluster

    terms = fit.to_arviz(log_likelihood=True, predictive_draws=0)["log_likelihood"]["draws"]
    np.testing.assert_allclose(terms[0, 0], expected, rtol=1e-9)
    with jax.numpy_rank_promotion("allow"):
        for terms in (
            jax.jit(lambda x: log_likelihood(fit.model, x)),
            jax.jit(lambda x: log_likelihood(rp.model, x, SMALL, **MODELS[model])),
        ):
            np.testing.assert_allclose(terms(fit.get_samples())["observations"][0], expected, 1e-9)
    filtered = rp.filtered(fit, "R")
    np.testing.assert_allclose(filtered["mean"][:5], psi[2], rtol=1e-9)
    assert filtered.sizes["step"] == 5 + (model == "reinforcement")


@pytest.mark.parametrize("model", MODELS)
def test_a_forecast_averages_over_every_future(one_draw, model):
    fit, hours = one_draw(**MODELS[model]), np.array([81, 81, 90])
    future = {"reward": [1, 0.25, 0], "x": [1, 1, 0]}
    found = rp.forecast(
        fit,
        3,
        covariates=None if model == "clock" else future,
        times=START + hours * HOUR if fit.clock else None,
    )
    for i, past in enumerate(SMALL.to_arrays()):
        expected = 0
        for path in itertools.product([0, 1], repeat=3):
            psi = looped(fit, i, [*past, *path], hours, **future)[-3:]
            expected += chances(psi, path).prod() * np.eye(2)[list(path)]
        np.testing.assert_allclose(found["mean"][i], expected, rtol=1e-9)


def test_a_forecast_takes_durations_and_needs_no_reward_for_one_step(one_draw):
    fit, waits = one_draw(**BOTH), pd.to_timedelta([2], "h")
    dates = START + (np.array([[9], [31], [80]]) + 2) * HOUR
    np.testing.assert_allclose(*(rp.forecast(fit, times=x)["mean"] for x in (waits, dates)))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("clock", {}, r"Pass times=, of shape \(1,\) or \(3, 1\)"),
        ("clock", {"times": [START + 40 * HOUR]}, "goes back for the cluster 'R'"),
        ("clock", {"times": [5.0]}, "times are dates, and the new ones are numbers"),
        ("clock", {"times": [START, START]}, "must have the shape"),
        ("clock", {"times": np.array(["NaT"], "datetime64[s]")}, "missing"),
        ("clock", {"times": ["tomorrow"]}, "numbers or dates"),
        ("reinforcement", {"horizon": 2}, "depends on the future 'reward'"),
        ("reinforcement", {"times": [1]}, "no clock"),
    ],
)
def test_a_forecast_says_what_it_lacks(one_draw, model, options, message):
    with pytest.raises(ValueError, match=message):
        rp.forecast(one_draw(**MODELS[model]), **options)


@pytest.mark.parametrize("model", MODELS)
def test_lambda_is_the_variance_of_the_counts_over_every_path(one_draw, model):
    fit, lams = one_draw(**MODELS[model] | {"formula": None}), []
    for i, length in enumerate(SMALL.lengths):
        paths, law = law_of(fit, i)
        share = law @ paths.mean(1)
        lams.append(law @ (paths.sum(1) - length * share) ** 2 / (length * share * (1 - share)))
    lam = fit.posterior["lam"][0, 0]
    np.testing.assert_allclose(lam, lams if lam.ndim else np.average(lams, weights=SMALL.lengths))
    with pytest.warns(rp.RpurnWarning):
        test = rp.chi2_test(SMALL, "uniform", lam=fit)
    np.testing.assert_allclose(test.clusters["lam"], lams)


def test_lambda_is_not_lent_to_clusters_of_other_lengths(one_draw):
    other = rp.Sequences(SMALL.codes, [3, 4, 5], "ab", "PQR")
    with pytest.raises(ValueError, match="'P' had 4 observations in the fit, and has 3"):
        rp.chi2_test(other, "uniform", lam=one_draw(clock=True))


@pytest.mark.parametrize("model", ["two memories", "everything"])
@pytest.mark.parametrize("route", ["replicates", "NumPyro"])
def test_simulated_paths_have_the_enumerated_law(one_draw, model, route):
    fit, count, key = one_draw(**MODELS[model]), 3000, jax.random.key(0)
    if route == "replicates":
        codes = np.array([x.codes for x in rp.posterior_predictive(key, fit, count)])
    else:
        samples = {name: x.repeat(count, 0) for name, x in fit.get_samples().items()}
        with jax.numpy_rank_promotion("allow"):
            codes = np.asarray(Predictive(fit.model, samples)(key, observed=False)["observations"])
    counts = np.bincount(codes[:, -5:] @ 2 ** np.arange(5)[::-1], minlength=32)
    law = law_of(fit, 2)[1]
    tails = np.minimum(stats.binom.cdf(counts, count, law), stats.binom.sf(counts - 1, count, law))
    assert tails.min() > 1e-4 / len(law)


def test_the_prior_does_not_depend_on_the_unit_of_time(one_draw):
    hours, seconds = (one_draw(data=with_times(SMALL, HOURS * x), clock=True) for x in (1, 3600))
    for name, factor in {"half_life": 3600, "alpha": 1, "lam": 1}.items():
        np.testing.assert_allclose(seconds.posterior[name], factor * hours.posterior[name])


def test_the_summary_names_the_unit_of_its_half_life_for_dates(one_draw):
    dated, numbered = (one_draw(data=x, clock=True) for x in (SMALL, with_times(SMALL, HOURS)))
    assert "half_life in days" in repr(dated)
    assert "days" not in repr(numbered)


def test_a_gap_of_years_leaves_later_gaps_of_microseconds_exact(one_draw):
    times = np.array([0, 4e8, 4e8, 4e8]).astype("datetime64[s]") + np.array([0, 0, 1, 3], "m8[us]")
    data = rp.Sequences([0, 1, 1, 1], [4], "ab", times=times)
    fixed = {"half_life": 1e-6 / 86_400, "alpha": 2, "beta": 1, "p0": [0.5, 0.5]}
    fit = one_draw(data=data, clock=True, priors=fixed)
    terms = fit.to_arviz(log_likelihood=True, predictive_draws=0)["log_likelihood"]["draws"]
    np.testing.assert_allclose(np.exp(terms[0, 0]), [0.5, 0.5, 1.5 / 2, 1.25 / 1.75], rtol=1e-9)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_times(SMALL, None), {"clock": True}, "only their order"),
        (with_times(SMALL, np.arange(12)), {"clock": True}, "evenly spaced, 1 units of time apart"),
        (with_times(SMALL, np.zeros(12)), {"clock": True}, "No time passes"),
        (SMALL, {"priors": {"half_life": 1}}, "belongs to clock=True"),
        (SMALL, {"clock": True, "B0": [1, 1]}, "leave out B0"),
        (SMALL, {"clock": True, "priors": {"beta": dist.Uniform(0, 2)}}, "beta is at most 1"),
        (SMALL, {"reinforcement": "price"}, "uses 'price'"),
        (SMALL, {"reinforcement": "I(reward + 1000)"}, r"center\(\)"),
        (SMALL, {"memory_by_cluster": "some"}, "False, True or 'partial'"),
        (SMALL, {"memory_by_cluster": "partial", "memories": 2}, "needs one memory"),
        (SMALL, {"priors": {"alpha_spread": 1}}, "belongs to memory_by_cluster='partial'"),
        ([0, 1, 1], {"memory_by_cluster": "partial"}, "two or more clusters"),
    ],
)
def test_what_cannot_be_fitted_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        rp.fit(data, **options)


@pytest.mark.parametrize(
    ("beta", "half_life", "verdict"),
    [(1, 4, "fades by time:"), (0.7, np.inf, "fades by steps:"), (0.7, 4, "fades both")],
)
def test_the_summary_says_how_the_memory_fades(beta, half_life, verdict):
    fit = rp.fit(simulated(0, [1500] * 4, 1.0, beta, half_life), clock=True, num_draws=500)
    assert verdict in " ".join(repr(fit).split())
    assert_covers(fit.posterior["alpha"], 1.0)
    assert_covers(1 / fit.posterior["half_life"], 1 / half_life)


def quadrature(data, betas, half_lives, alphas):
    """The default posterior on a grid that is even in beta, half_life^(-1/2) and log alpha."""
    beta, half_life, alpha = np.ix_(betas, half_lives, alphas)
    gaps = np.diff(data.times)
    typical, middle = np.median(gaps), np.sqrt(np.median(gaps) * gaps.sum())
    odds = alpha / (1 - beta * 0.5 ** (typical / half_life))
    logs = np.log(odds / (1 + odds) ** 2 / (1 + np.sqrt(middle / half_life)) ** 2)
    B = np.zeros((3, len(betas), len(half_lives), 1))
    for colour, gap in zip(data.codes, [0, *gaps], strict=True):
        B *= 0.5 ** (gap / half_life)
        logs += np.log(([0.5, 0.3, 0.2][colour] + alpha * B[colour]) / (1 + alpha * B.sum(0)))
        B *= beta
        B[colour] += 1
    return special.softmax(logs)


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "half_life"), [(1, 6), (0.9, 12)])
def test_the_sampler_follows_the_ridge_between_time_and_steps(beta, half_life):
    data = simulated(3, [2000], 0.6, beta, half_life)
    middles = (np.arange(60) + 0.5) / 60
    betas, half_lives = 1 - 0.3 * middles, (0.6 * middles) ** -2
    mass = quadrature(data, betas, half_lives, np.geomspace(0.15, 2.5, 25)).sum((1, 2))
    assert mass[-1] < 1e-4
    for seed in range(3):
        fit = rp.fit(data, seed=seed, clock=True, priors={"p0": [0.5, 0.3, 0.2]})
        ess = fit.summary().loc["beta", "ess_tail"]
        for cells in np.searchsorted(mass.cumsum(), [0.05, 0.5, 0.95]) + 1:
            share, found = mass[:cells].sum(), (fit.posterior["beta"] > 1 - 0.005 * cells).mean()
            assert abs(found - share) < 4 * np.sqrt(share * (1 - share) / ess)


@pytest.mark.slow
def test_the_two_samplers_agree_and_find_the_truth():
    data, options = simulated(1, [70] * 8, half_life=5, effect=1.5), {"num_draws": 300, **BOTH}
    with warnings.catch_warnings(action="ignore", category=rp.ConvergenceWarning):
        fits = [rp.fit(data, "partial", sampler=x, **options) for x in ("laplace", "nuts")]
    truths = {"alpha": 0.6, "beta": 0.8, "half_life": 5, "reinforcement[reward]": 1.5}
    a, b = (fit.summary().loc[list(truths)] for fit in fits)
    assert (abs(a["mean"] - list(truths.values())) < 4 * a["sd"]).all()
    errors = np.hypot(*(x["sd"] / np.sqrt(x["ess_bulk"]) for x in (a, b)))
    assert (abs(a["mean"] - b["mean"]) < 4 * errors).all()
    assert "Factors on alpha" in repr(fits[0])


@pytest.mark.parametrize(
    "priors", [{}, {"beta": 0.5}, {"alpha": dist.LogNormal()}], ids=lambda x: "".join(x)
)
def test_the_coordinates_of_a_pooled_memory_have_their_jacobian(x64, priors, monkeypatch):
    posterior = Posterior(specify(SMALL, "complete", priors, memory_by_cluster="partial"), SMALL)
    density, rng = posterior.joint(), np.random.default_rng(0)
    position = rng.normal(size=density.dimension)

    def plain_position(position):
        blocks = density.split(position)
        values = density(position).values
        spreads = {x: values[f"{x}_spread"] for x in ("alpha", "beta") if f"{x}_spread" in values}
        blocks |= standardised_offsets(
            spreads, "alpha" not in priors, lambda name, _: blocks[name], SMALL.counts
        )[0]
        return jax.numpy.concatenate([blocks[name] for name, _ in density.sizes])

    found, plain = density(position).shared, plain_position(position)
    volume = np.linalg.slogdet(jax.jit(jax.jacfwd(plain_position))(position))[1]
    monkeypatch.setattr(CoordinateSites, "change_coordinates", lambda *_: None)
    assert abs(volume) > 1e-3
    np.testing.assert_allclose(found, density(plain).shared + volume, rtol=1e-10)


def test_nuts_thins_until_its_chains_agree_and_keeps_the_draws_so_far(x64, monkeypatch):
    def function(blocks):
        return Evaluation(-(blocks["x"] ** 2).sum() / 2, {"x": blocks["x"][0]})

    def draws(count, verdicts):
        monkeypatch.setattr(nuts, "_mixed_well", lambda *_: verdicts.pop())
        return nuts.sample(density, Settings(0, 2, count, 0.4, 1.01), Progress()).values["x"]

    density = LogDensity(jax.tree_util.Partial(function), (("x", 2),), Hints(has_funnels=True), 1)
    np.testing.assert_array_equal(draws(25, [True, False, False]), draws(100, [True])[:, ::4])


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 1.2])
def test_a_pooled_memory_converges_and_tells_whether_clusters_differ(spread):
    alpha = 0.6 * np.exp(spread * np.random.default_rng(0).normal(size=100))
    fit = rp.fit(simulated(2, [40] * 100, alpha, 0.5), memory_by_cluster="partial")
    assert not fit.warnings
    assert_covers(fit.posterior["alpha_spread"], spread)
    assert_covers(fit.posterior["alpha_mean"], 0.6)
    assert ("The clusters differ in alpha" in " ".join(repr(fit).split())) == (spread > 0)
    assert fit.posterior["lam"].dims == ("chain", "draw", "cluster")
