"""`fit_mle` with a clock and a reinforcement, against a plain loop over the steps."""

import warnings

import jax
import numpy as np
import pytest
from scipy import optimize

import rpurn_jax as rp

SHAPE = 12, 150
RNG = np.random.default_rng(0)
# A fifth are ties.
GAPS = RNG.exponential(size=SHAPE) ** 2 * (RNG.random(SHAPE) > 0.2)
GAPS[:, 0] = 0
REWARD, X = RNG.random(SHAPE) < 0.4, RNG.normal(1, 1, SHAPE)
BOTH = {"clock": True, "reinforcement": "reward"}


def sequences(draws, times=None):
    times = GAPS.cumsum(1) if times is None else times
    covariates = {"reward": REWARD.ravel().astype(float), "x": X.ravel()}
    lengths = [SHAPE[1]] * SHAPE[0]
    return rp.Sequences(np.ravel(draws), lengths, "ab", covariates=covariates, times=times.ravel())


def simulated(urn, half_life=np.inf, factors=1.0, seed=0):
    inputs = {"retention": 0.5 ** (GAPS / half_life), "reinforcement": factors * np.ones(SHAPE)}
    return np.asarray(rp.simulate(jax.random.key(seed), urn, SHAPE[1], SHAPE[0], **inputs))


def looped(draws, alpha, beta, half_life, log_factor, p, slope=0.0):
    """`p` is the first category's share, and `slope` that of its log odds in X."""
    alpha, beta = np.reshape(alpha, (-1, 1, 1)), np.reshape(beta, (-1, 1, 1))
    B, total = np.zeros((len(alpha), SHAPE[0], 2)), 0.0
    for n in range(SHAPE[1]):
        B = B * 0.5 ** (GAPS[:, [n]] / half_life)
        odds = p / (1 - p) * np.exp(slope * X[:, n])
        weights = np.transpose([odds, odds**0] / (1 + odds)) + B.sum(0)
        drawn = np.eye(2)[draws[:, n]]
        total += np.log((weights * drawn).sum(1) / weights.sum(1)).sum()
        B = beta * B + alpha * np.exp(log_factor * REWARD[:, [n]]) * drawn
    return total


def quietly(data, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.IdentifiabilityWarning)
        return rp.fit_mle(data, *arguments, **options)


@pytest.fixture(scope="module")
def draws():
    return simulated(rp.Urn(0.6, 0.8, [0.4, 0.6]), 4, np.exp(1.2 * REWARD))


@pytest.fixture(scope="module")
def mle(draws):
    return rp.fit_mle(sequences(draws), **BOTH)


def test_the_maximum_is_scipys_and_near_the_truth(draws, mle):
    truth = np.array([0.6, 0.8, 4, 1.2, 0.4])
    bounds = [(0.01, 9), (0, 1), (0.1, 99), (-5, 5), (0.01, 0.99)]
    best = optimize.minimize(lambda x: -looped(draws, *x), truth, bounds=bounds, tol=1e-12)
    found = [mle.urn.alpha, mle.urn.beta, mle.half_life, *mle.reinforcement_coefficient]
    errors = [mle.stderr.alpha, mle.stderr.beta, mle.half_life_stderr]
    errors += [*mle.reinforcement_coefficient_stderr]
    assert mle.converged
    assert mle.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert (abs(found - best.x[:4]) < 0.02 * np.array(errors)).all()
    assert (abs(found - truth[:4]) < 3.5 * np.array(errors)).all()
    text = " ".join(repr(mle).split())
    assert f"halves every {mle.half_life:.3g} units of time" in text
    assert f"reward {np.exp(mle.reinforcement_coefficient['reward']):.3g}"[:-1] in text


def test_standard_errors_invert_the_hessian_beside_a_formula(draws):
    mle = rp.fit_mle(sequences(draws), formula="x", **BOTH)
    point = np.hstack(
        [mle.urn.alpha, mle.urn.beta, mle.half_life, mle.reinforcement_coefficient, mle.urn.b0[0]]
    )
    point = np.append(point, 2 * mle.coefficient.loc["x", "a"])
    errors = [mle.stderr.alpha, mle.stderr.beta, mle.half_life_stderr]
    errors += [*mle.reinforcement_coefficient_stderr, mle.stderr.b0[0]]
    errors += [2 * mle.coefficient_stderr.loc["x", "a"]]
    assert looped(draws, *point) == pytest.approx(mle.log_likelihood, abs=1e-8)
    steps, hessian = 1e-4 * np.eye(6), np.zeros((6, 6))
    for i, j in zip(*np.triu_indices(6), strict=True):
        corners = ((s * t, point + s * steps[i] + t * steps[j]) for s in (1, -1) for t in (1, -1))
        hessian[i, j] = hessian[j, i] = sum(s * looped(draws, *x) for s, x in corners) / 4e-8
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=2e-3)


@pytest.mark.slow
def test_two_memories_and_a_p0_for_each_cluster(draws, mle):
    both = quietly(sequences(draws), "none", memories=2, **BOTH)
    others = both.half_life, both.reinforcement_coefficient["reward"], both.urn.b0[:, 0]
    assert both.converged
    assert both.log_likelihood == pytest.approx(
        looped(draws, both.urn.alpha, both.urn.beta, *others)
    )
    assert both.log_likelihood > mle.log_likelihood


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_time_does_not_matter(draws, mle, unit):
    other = rp.fit_mle(sequences(draws, unit * GAPS.cumsum(1)), **BOTH)
    assert other.log_likelihood == pytest.approx(mle.log_likelihood, abs=1e-6)
    assert other.half_life / unit == pytest.approx(mle.half_life, rel=1e-3)
    assert other.half_life_stderr / unit == pytest.approx(mle.half_life_stderr, rel=1e-3)


def test_a_gap_of_years_among_seconds_starts_the_urn_afresh(draws):
    seconds = GAPS.cumsum(1) + 3e8 * (np.arange(SHAPE[1]) >= 75)
    data = sequences(draws, np.datetime64("2001") + (1e6 * seconds).astype("timedelta64[us]"))
    halves = rp.Sequences(data.codes, [75] * 24, "ab", covariates=data.covariates, times=data.times)
    whole, split = (rp.fit_mle(x, **BOTH) for x in (data, halves))
    assert whole.log_likelihood == pytest.approx(split.log_likelihood, abs=1e-5)
    assert f"every {86_400 * split.half_life:.3g} seconds" in " ".join(repr(whole).split())


def test_a_clock_that_is_not_needed():
    # Long gaps strengthen this memory, which no clock can do.
    data = sequences(simulated(rp.Urn(0.5, 0.6, [0.5, 0.5]), factors=np.roll(GAPS, -1) + 0.1))
    with pytest.warns(rp.IdentifiabilityWarning, match="half-life is infinite"):
        mle = rp.fit_mle(data, **BOTH)
    assert (mle.half_life, mle.on_boundary, mle.converged) == (np.inf, ("half_life",), True)
    assert np.isnan(mle.half_life_stderr)
    assert np.isfinite(mle.stderr.alpha)


def test_fading_by_time_alone_is_not_called_a_polya_urn():
    data = sequences(simulated(rp.Urn(0.5, 1.1, [0.5, 0.5]), 2))
    with pytest.warns(rp.IdentifiabilityWarning, match="fades by time alone"):
        mle = rp.fit_mle(data, **BOTH)
    assert (mle.urn.beta, mle.on_boundary, mle.converged) == (1, ("beta",), True)


def test_a_memory_of_ties_alone():
    # The category changes whenever time passes.
    slips = np.random.default_rng(0).random(SHAPE) < 0.2
    mle = quietly(sequences(((GAPS > 0) | slips).cumsum(1) % 2), **BOTH)
    assert (mle.half_life, mle.converged) == (0, True)
    assert "The half-life is 0" in mle.warnings[-1]


def test_no_memory_leaves_the_others_unidentified():
    with pytest.warns(rp.IdentifiabilityWarning, match="nor is the half-life or the reinforcement"):
        mle = rp.fit_mle(sequences(np.resize([0, 1], SHAPE)), **BOTH)
    assert (mle.urn.alpha, mle.converged) == (0, True)
    assert mle.reinforcement_coefficient_stderr.isna().all()


def test_a_factor_without_bound():
    # Win-stay, lose-shift: an observation with no reward would need a negative alpha.
    shifts = np.random.default_rng(0).random(SHAPE) < np.where(np.roll(REWARD, 1), 0.2, 0.9)
    mle = quietly(sequences(shifts.cumsum(1) % 2), **BOTH)
    assert not mle.converged
    assert "for 'reward' seems to have no finite estimate" in mle.warnings[-1]


def test_times_that_cannot_tell_a_half_life(draws):
    with pytest.raises(ValueError, match="needs the time of each observation"):
        rp.fit_mle(draws, clock=True)
    even = np.tile(np.arange(SHAPE[1]), (SHAPE[0], 1))
    with pytest.raises(ValueError, match="evenly spaced"):
        rp.fit_mle(sequences(draws, even), clock=True)
    assert "almost evenly" in " ".join(quietly(sequences(draws, even + X / 50), **BOTH).warnings)
