import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rpurn_jax as rp
from rpurn_jax import theory
from tests.theory.enumeration import CASES, batch
from tests.theory.test_moments import P0

pytestmark = pytest.mark.usefixtures("x64")
URN = rp.Urn(1.5, 0.6, [1, 2, 3])


def test_gamma_and_lambda_are_the_papers():
    assert_allclose(theory.gamma(URN), 0.753846153846)
    assert_allclose(theory.lam(URN), 2.503378378378)


def test_the_covariances_are_the_limits_of_the_exact_ones():
    cases = [case if case[1] < 1 and sum(case[2]) else CASES["markov"] for case in CASES.values()]
    urn = rp.Urn(*map(np.array, zip(*cases, strict=True)))
    clt, stationary = jax.jit(
        lambda u: (theory.clt_covariance(u), theory.stationary_covariance(u))
    )(urn)
    early, late = (np.asarray(theory.count_moments(urn, n).covariance) for n in (10**5, 2 * 10**5))
    assert_allclose(clt, (late - early) / 10**5, atol=1e-10)
    assert_allclose(stationary, theory.psi_moments(urn, 10**9).covariance, atol=1e-13)


def test_autocorrelation_and_pearsons_law_match_simulation():
    paths = np.asarray(rp.simulate(jax.random.key(0), URN, 1000, 2000))
    lags, p0 = np.array([0, 1, 2, 5]), np.array([1, 2, 3]) / 6
    centred = ((paths[:, 100:] == 2) - 0.5) * 2
    products = np.array([(centred[:, :800] * centred[:, h : h + 800]).mean(1) for h in lags])
    errors = products.mean(1) - jax.jit(theory.autocorrelation)(URN, lags)
    assert np.all(abs(errors) <= 4 * stats.sem(products, axis=1))

    law = theory.pearson_limit(URN)
    statistic = stats.chisquare((paths[:, :, None] == np.arange(3)).sum(1), 1000 * p0, axis=1)[0]
    assert stats.kstest(statistic, lambda x: 1 - np.asarray(law.sf(x))).pvalue > 1e-3
    assert_allclose(law.pdf(3.0), stats.chi2.pdf(3, 2, scale=2.503378378378))


def test_autocorrelation_has_a_gradient_without_memory():
    slopes = jax.jit(jax.jacrev(lambda a: theory.autocorrelation(rp.Urn(a, 0, P0), [0, 1, 2])))(0.0)
    assert_allclose(slopes, [0, 1, 0])


def test_the_linear_chain_formula_yields_lambda():
    beta, gamma, eye = 0.6, float(theory.gamma(URN)), np.eye(3)
    A2 = eye / (gamma - beta)
    S = jax.jit(theory.stationary_covariance)(URN)
    p0 = np.array([1, 2, 3]) / 6
    assert_allclose(
        theory.linear_chain_covariance(-beta * A2, A2, gamma * eye, S),
        2.503378378378 * (np.diag(p0) - np.outer(p0, p0)),
    )
    with pytest.raises(ValueError, match="unit circle"):
        theory.linear_chain_covariance(A2, A2, eye, S)


def test_the_linear_chain_formula_sums_the_autocovariances():
    A1, A2, A_P = np.random.default_rng(0).normal(size=(3, 3, 3)) / 3
    powers = [np.linalg.matrix_power(A_P, n) for n in range(200)]
    S = sum(power @ power.T for power in powers)
    lagged = sum(powers[1:]) @ S
    exact = (A1 + A2) @ (S + lagged + lagged.T) @ (A1 + A2).T
    assert_allclose(theory.linear_chain_covariance(A1, A2, A_P, S), exact, atol=1e-12)


def test_urn_with_lam_inverts_lambda():
    wanted, beta = np.array([1, 1 + 1e-9, 2.5, 399, 1e9]), np.array([[0], [0.6], [0.999]])

    def there_and_back(lam):
        urn = theory.urn_with_lam(lam, beta, [1, 2, 3])
        return urn.lam

    found, slope = jax.jit(lambda x: jax.jvp(there_and_back, (x,), (np.ones(5),)))(wanted)
    assert_allclose(found, np.broadcast_to(wanted, (3, 5)), rtol=1e-13)
    assert_allclose(slope, 1)
    with pytest.raises(ValueError, match="at least 1"):
        theory.urn_with_lam(0.5, 0.5, P0)


LONG_RUN = [
    theory.gamma,
    theory.lam,
    theory.clt_covariance,
    theory.stationary_covariance,
    lambda urn: theory.autocorrelation(urn, 0),
    lambda urn: theory.pearson_limit(urn).scale,
    lambda urn: theory.finite_lam(urn, 5, stationary=True),
]


def test_an_urn_that_never_forgets_has_no_long_run():
    names = ["polya", "growing", "absorbing"]
    for function in LONG_RUN:
        for name in names:
            with pytest.raises(ValueError, match="needs"):
                function(rp.Urn(*CASES[name]))
    traced = jax.jit(lambda urn: [function(urn) for function in LONG_RUN])(
        batch([*names, "markov"])
    )
    for values in map(np.asarray, traced):
        assert np.isnan(values[:3]).all()
        assert np.isfinite(values[3]).all()
