import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rpurn_jax as rp
from rpurn_jax import theory
from tests.theory.enumeration import (
    CASES,
    COUNTS,
    STEPS,
    as_vector,
    batch,
    last_psi,
    law,
    moments,
)

P0 = np.array([0.5, 0.3, 0.2])


def slow_lams(alpha, beta, num_steps):
    """lambda_1 .. lambda_N for B0 = 0 and |b0| = 1, from the unnormalised ball counts."""
    V = c = v = T = np.zeros_like(alpha)
    lams = []
    for n in range(1, num_steps + 1):
        r = 1 + T
        V, c, v, T = (
            V + 1 + 2 * c / r,
            (beta + alpha / r) * c + beta * v / r + alpha,
            beta**2 * v + alpha**2 + 2 * alpha * beta * v / r,
            beta * T + alpha,
        )
        lams.append(V / n)
    return np.array(lams)


def slow_count_moments(alpha, beta, b0, B0, num_steps):
    """The joint moments of (counts, psi), one step at a time with full matrices."""
    eye, weight = np.eye(3), np.sum(B0)
    mean = np.r_[np.zeros(3), np.add(b0, B0) / (np.sum(b0) + weight)]
    covariance = np.zeros((6, 6))
    for _ in range(num_steps):
        before, weight = np.sum(b0) + weight, beta * weight + alpha
        after, psi = np.sum(b0) + weight, mean[3:]
        move = np.block([[eye, eye], [0 * eye, (beta * before + alpha) / after * eye]])
        noise = np.diag(psi) - np.outer(psi, psi) - covariance[3:, 3:]
        load = np.vstack([eye, alpha / after * eye])
        mean = move @ mean + np.r_[np.zeros(3), (1 - beta) * np.array(b0) / after]
        covariance = move @ covariance @ move.T + load @ noise @ load.T
    return mean[:3], covariance[:3, :3]


@pytest.mark.usefixtures("x64")
class TestExactly:
    @pytest.mark.slow
    def test_moments_match_enumeration(self):
        counts, psi = theory.count_moments(batch(), STEPS), theory.psi_moments(batch(), STEPS)
        for row, name in enumerate(CASES):
            for found, values in ((counts, COUNTS), (psi, last_psi(name))):
                mean, covariance = moments(law(name)[0], values)
                assert_allclose(found.mean[row], mean, atol=1e-12, err_msg=name)
                assert_allclose(found.covariance[row], covariance, atol=1e-12, err_msg=name)

    def test_long_runs_match_the_matrix_recursion(self):
        found = theory.count_moments(batch(), 900)
        for row, case in enumerate(CASES.values()):
            mean, covariance = slow_count_moments(*case, 900)
            assert_allclose(found.mean[row], mean, rtol=1e-10, atol=1e-10)
            assert_allclose(found.covariance[row], covariance, rtol=1e-9, atol=1e-9)

    def test_no_draws_leave_the_start(self):
        start = batch().b0 + batch().B0
        assert_allclose(theory.psi_moments(batch(), 0).mean, start / start.sum(1, keepdims=True))
        assert not np.any(theory.count_moments(batch(), 0).covariance)

    @pytest.mark.slow
    def test_finite_lam_and_its_gradient_match_enumeration(self):
        names = [name for name, case in CASES.items() if min(case[2]) > 0]

        @jax.jit
        def lams(urn):
            values, pull_back = jax.vjp(lambda urn: theory.finite_lam(urn, STEPS), urn)
            return values, pull_back(np.ones(len(names)))[0]

        values, gradient = lams(batch(names))
        for row, name in enumerate(names):
            b0 = np.array(CASES[name][2])

            def statistic(b0):
                expected = STEPS * b0 / b0.sum()
                return ((COUNTS - expected) ** 2 / expected).sum(1) / 2

            probabilities, slopes = law(name)
            exact = statistic(b0) @ slopes
            exact[2:5] += [
                probabilities @ statistic(b0 + 1e-30j * e).imag * 1e30 for e in np.eye(3)
            ]
            assert_allclose(values[row], probabilities @ statistic(b0), rtol=1e-12)
            assert_allclose(as_vector(gradient)[row], exact, atol=1e-10, err_msg=name)

        # A traced urn cannot be refused.
        assert np.isnan(lams(jax.tree.map(np.negative, batch(names)))[0]).all()

    def test_every_urn_meets_every_length(self):
        alpha = np.array([0.3, 0.05, 199, 1, 0.5, 0, 1e-6])
        beta = np.array([0.9, 0.98, 0, 1, 1.05, 0.5, 1.05])
        lengths = np.array([100, 1, 3000, 2, 100, 357])
        found = theory.finite_lam(rp.Urn(alpha[:, None], beta[:, None], P0), lengths)
        assert_allclose(found, slow_lams(alpha, beta, 3000)[lengths - 1].T, rtol=1e-10)

    def test_each_cluster_may_have_its_own_length(self):
        alpha, beta = np.array([[0.3, 2.0], [1.0, 0.1], [0.2, 0.4]]), np.array([0.9, 0.5])
        lengths = np.array([[[7, 400]], [[90, 3]]])
        found = theory.finite_lam(rp.Urn(alpha, beta, P0), lengths)
        slow = slow_lams(alpha, np.broadcast_to(beta, (3, 2)), 400)
        assert_allclose(found, np.take_along_axis(slow, lengths - 1, 0), rtol=1e-11)

    def test_the_stationary_start_sums_the_autocorrelations(self):
        urn, lengths = rp.Urn(0.05, 0.98, P0), np.array([1, 2, 100, 10**7])
        gamma, rho = float(theory.gamma(urn)), float(theory.autocorrelation(urn, 1))
        exact = 1 + 2 * rho * (
            1 / (1 - gamma) - (1 - gamma**lengths) / (lengths * (1 - gamma) ** 2)
        )
        assert_allclose(theory.finite_lam(urn, lengths, stationary=True), exact, rtol=1e-10)

    def test_the_gradient_tends_to_that_of_lambda(self):
        def gap(alpha, beta):
            urn = rp.Urn(alpha, beta, P0)
            return (theory.finite_lam(urn, 2 * 10**9) - urn.lam).sum()

        slopes = jax.jit(jax.grad(gap, (0, 1)))(np.array([0.3, 1, 0]), np.array([0.9, 0, 0.5]))
        assert_allclose(slopes, 0, atol=1e-4)


def test_float32_keeps_its_digits_over_long_runs():
    alpha = np.float32([[0.3], [0.01], [199], [1], [0.5], [0], [1e-6]])
    beta = np.float32([[0.9], [0.9999], [0], [1], [1.0001], [3], [2]])
    lengths = np.array([1, 10, 100, 1000, 10_000, 300_000])
    single = theory.finite_lam(rp.Urn(alpha, beta, P0), lengths)
    with jax.enable_x64(True):
        double = np.asarray(theory.finite_lam(rp.Urn(alpha, beta, P0), lengths))
    assert single.dtype == np.float32
    assert_allclose(single, double, rtol=1e-5, equal_nan=False)
    assert_allclose(double[3], (1 + lengths) / 2, rtol=1e-9)
    assert_allclose(double[5], 1)


@pytest.mark.parametrize(
    ("urn", "num_steps", "message"),
    [
        (rp.Urn(1, 0.5, P0), 0, "whole numbers from 1"),
        (rp.Urn(1, 0.5, P0), 2.5, "whole numbers"),
        (rp.Urn(1, 0.5, P0), 2**31, "whole numbers"),
        (rp.Urn([1, 2], 0.5, P0), [1, 2, 3], "does not broadcast"),
        (rp.Urn(1, 0.5, [0, 0, 0], P0), 5, "two colours"),
        (rp.Urn(1, 0.5, [1, 0, 1], P0), 5, "infinite"),
    ],
)
def test_finite_lam_refuses(urn, num_steps, message):
    with pytest.raises(ValueError, match=message):
        theory.finite_lam(urn, num_steps)
