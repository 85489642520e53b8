import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rpurn_jax as rp


def test_reference_constants(x64):
    urn = rp.Urn(1.5, 0.6, [1, 2, 3])
    assert urn.gamma == pytest.approx(0.753846153846, abs=1e-12)
    assert urn.lam == pytest.approx(2.503378378378, abs=1e-12)
    np.testing.assert_allclose(urn.p0, [1 / 6, 2 / 6, 3 / 6])
    assert rp.Urn(199, 0, [0.5, 0.5]).lam == pytest.approx(399)
    assert rp.Urn(0, 0.7, [0.5, 0.5]).lam == pytest.approx(1)


def test_lam_is_the_papers_for_each_cluster(x64):
    alpha, beta = np.array([0.1, 2.0, 30.0]), np.array([0.99, 0.0, 0.5])
    gamma = beta + (1 - beta) * alpha / ((1 - beta) * 3 + alpha)
    lam = (1 - beta) ** 2 / ((gamma - beta) ** 2 + 1 - gamma**2) * (1 + 2 * gamma / (1 - gamma))
    np.testing.assert_allclose(rp.Urn(alpha, beta, [1, 2]).lam, lam, rtol=1e-10)


def test_lam_survives_float32_where_gamma_rounds_to_one():
    assert rp.Urn(1e8, 0, [0.5, 0.5]).lam == pytest.approx(2e8, rel=1e-5)


@pytest.mark.parametrize(("beta", "b0"), [(1.0, [1, 1]), (1.5, [1, 1]), (0.5, [0, 0])])
def test_no_plausible_number_outside_the_theorem(beta, b0):
    urn = rp.Urn(1.0, beta, b0, [1, 1])
    assert np.isnan([urn.gamma, urn.lam, jax.grad(lambda u: u.lam)(urn).alpha]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1, 0.5, [1, 1]), "alpha must be finite and at least 0, got -1"),
        ((1, np.nan, [1, 1]), "beta .* got nan"),
        ((1, 0.5, [1, np.inf]), r"b0 .* got inf at index \[1\]"),
        ((1, 0.5, [1, 1], [0, -2]), "B0 .* got -2"),
        ((1, 0.5, [1, 1], [1, 1, 1]), "B0 must have one weight for each of b0's 2"),
        (([1, 2], [0.1, 0.2, 0.3], [1, 1]), "cluster axes must match"),
        ((1, 0.5, [0, 0]), "empty"),
        ((0, 0, [0, 0], [1, 1]), "empty after one draw"),
        ((1, 0.5, []), "one weight for each colour"),
        ((1, 0.5, 1), "one weight for each colour"),
        (("1", 0.5, [1, 1]), "alpha must be a number"),
        ((1, 0.5, [[1, 1], [1]]), "b0 must be a number or a regular array"),
    ],
)
def test_bad_values_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rp.Urn(*arguments)


def test_is_an_immutable_pytree():
    b0 = np.array([1.0, 2.0])
    urn = rp.Urn(1, 0.5, b0)
    b0[0] = 9
    assert urn.b0[0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        urn.alpha = 2
    assert jax.tree.map(lambda x: -x, urn).alpha == -1
    lams = jax.jit(jax.vmap(lambda alpha: rp.Urn(alpha, 0.0, [0.5, 0.5]).lam))(jnp.arange(3))
    np.testing.assert_allclose(lams, [1, 3, 5], rtol=1e-6)


def test_one_urn_serves_both_precisions():
    urn = rp.Urn(0.1, 0.9, [1, 2])
    single = urn.lam
    with jax.enable_x64(True):
        assert (single.dtype, urn.lam.dtype) == (np.float32, np.float64)
        assert urn.lam == rp.Urn(0.1, 0.9, [1, 2]).lam
