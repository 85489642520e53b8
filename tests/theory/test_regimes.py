import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rpurn_jax as rp
from rpurn_jax import theory
from tests.reference import exact_means
from tests.theory.enumeration import CASES, COUNTS, PATHS, STEPS, batch, last_psi, law, moments

pytestmark = pytest.mark.usefixtures("x64")


def urn_of(name):
    return rp.Urn(*CASES[name])


def test_the_transition_matrix_gives_the_law_of_later_draws():
    found = jax.jit(theory.transition_matrix)(urn_of("markov"), np.arange(STEPS))
    for lag in range(STEPS):
        joint = np.zeros((3, 3))
        np.add.at(joint, (PATHS[:, 0], PATHS[:, lag]), law("markov")[0])
        assert_allclose(found[lag], joint / joint.sum(1, keepdims=True), atol=1e-14)


def test_the_polya_law_matches_enumeration():
    urn, probabilities = urn_of("polya"), law("polya")[0]
    exact = (COUNTS[:, None] == COUNTS[None]).all(-1) @ probabilities
    assert_allclose(np.exp(jax.jit(theory.polya_log_pmf)(urn, COUNTS)), exact, rtol=1e-8)
    mean, covariance = moments(probabilities, COUNTS)
    multinomial = np.diag(mean) - np.outer(mean, mean) / STEPS
    factor = float(jax.jit(theory.polya_variance_factor)(urn, STEPS))
    assert_allclose(factor * multinomial, covariance)


def test_independent_draws_settle_on_one_of_three_limits():
    cases = [(beta, [1, 2, 3], [4, 0, 1]) for beta in (0.5, 1, 2)]
    cases += [(2, [1, 2, 3], [0, 0, 0]), (0.5, [0, 0, 0], [4, 0, 1])]
    found = jax.jit(theory.independent_limit)(rp.Urn(0, *map(np.array, zip(*cases, strict=True))))
    exact = [exact_means(0, *case, [0] * 60)[-1] for case in cases]
    assert_allclose(found, np.array(exact, float), atol=1e-14)


def test_absorption_matches_simulation():
    paths = np.asarray(rp.simulate(jax.random.key(0), urn_of("absorbing"), 1000, 2000))
    assert (paths[:, -100:] == paths[:, -1:]).all()
    expected = 2000 * np.asarray(jax.jit(theory.absorption_probabilities)(urn_of("absorbing")))
    assert stats.chisquare(np.bincount(paths[:, -1]), expected).pvalue > 1e-3


def test_total_weight_is_exact_and_its_logarithm_does_not_overflow():
    lengths = np.array([[0], [1], [37], [2000]])
    both = jax.jit(lambda *x: (theory.total_weight(*x), theory.total_weight(*x, log=True)))
    plain, logged = both(batch(), lengths)
    for column, (alpha, beta, b0, B0) in enumerate(CASES.values()):
        alpha, beta = (Fraction(x).limit_denominator(100) for x in (alpha, beta))
        for row, n in enumerate(lengths.ravel().tolist()):
            added = n if beta == 1 else (1 - beta**n) / (1 - beta)
            exact = Fraction(sum(b0)) + beta**n * Fraction(sum(B0)) + alpha * added
            log = math.log(exact.numerator) - math.log(exact.denominator)
            assert_allclose(logged[row, column], log, rtol=1e-11, atol=1e-11)
            assert_allclose(plain[row, column], float(exact) if log < 700 else np.inf)


def test_psi_limit_bounds_every_continuation_and_no_tighter():
    found = jax.jit(theory.psi_limit)(urn_of("growing"), PATHS[::9])
    for path, estimate, error in zip(PATHS[::9], *map(np.asarray, found), strict=True):
        ends = [exact_means(*CASES["growing"], [*path, *[i] * 60])[-1] for i in range(3)]
        ends = np.array(ends, float)
        assert abs(ends - estimate).max() <= error
        assert_allclose(np.ptp(ends, axis=0), error)
    assert_allclose(found.estimate, last_psi("growing")[::9], atol=0.05)


def test_the_interval_for_psi_limit_covers():
    urn = urn_of("growing")
    paths = rp.simulate(jax.random.key(1), urn, 1000, 2000)
    both = jax.jit(lambda *x: (theory.psi_limit(*x).estimate, theory.psi_limit_interval(*x)))
    truth, (low, high) = jax.tree.map(np.asarray, both(urn, paths))
    covered = (low <= truth) & (truth <= high)
    assert abs(covered[:, 0].mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 2000)
    exact = stats.binomtest(int((np.asarray(paths[0]) == 0).sum()), 1000).proportion_ci(
        0.95, "wilson"
    )
    assert_allclose([low[0, 0], high[0, 0]], exact)


SPECIAL = {
    "beta = 0": theory.transition_matrix,
    "beta = 1": lambda urn: theory.polya_log_pmf(urn, [1, 2, 0]),
    "Pólya's": lambda urn: theory.polya_variance_factor(urn, 3),
    "alpha = 0": theory.independent_limit,
    "b0 = 0": theory.absorption_probabilities,
    "beta > 1": lambda urn: theory.psi_limit(urn, [0, 1]),
    "alpha > 0 or": lambda urn: theory.psi_limit_interval(urn, [0, 1]),
}


def test_a_result_for_another_regime_is_refused():
    for message, function in SPECIAL.items():
        with pytest.raises(ValueError, match=message):
            function(urn_of("fluctuating"))
    traced = jax.jit(lambda urn: [f(urn) for f in SPECIAL.values()])(urn_of("fluctuating"))
    assert all(np.isnan(values).all() for values in jax.tree.leaves(traced))


def test_the_fixed_parameter_has_no_derivative():
    slopes = jax.jit(jax.grad(lambda urn: theory.transition_matrix(urn)[0, 1]))(urn_of("markov"))
    assert np.isnan(slopes.beta)
    assert_allclose(slopes.alpha, -2 / 7.5**2)
