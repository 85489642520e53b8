"""Float32 urns, whose likelihood is computed in float64 whatever JAX's setting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

import rpurn_jax as rp
from benchmarks.precision import errors
from rpurn_jax._core.precision import in_float64, scalar_in_float64


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "route"),
    [
        ("plain", "fused"),
        ("plain", "terms one by one"),
        ("plain", "log_prob"),
        ("with B0", "array"),
        ("two memories", "fused_if_valid"),
        ("by cluster", "Sequences"),
        ("plain", "packed"),
    ],
)
def test_a_long_memory_keeps_its_digits(kind, route):
    [(roundings, in_sds)] = errors(kind, [route], (3, 100_000), 0.3, 0.9999)
    assert roundings <= 2
    # The aim is 0.01 on ten million draws, and a bias grows with the root of their number.
    assert in_sds < 0.01 * np.sqrt(0.03)


def cube(x, counts):
    """The sum of counts x^3, of which float32 would keep no digit."""
    return (counts * ((x**3 + 1e9 * counts) - 1e9 * abs(counts))).sum()


@pytest.mark.parametrize("wrapper", [in_float64, scalar_in_float64])
def test_every_transformation_keeps_float64_inside_and_float32_outside(wrapper):
    x, counts = jnp.array([0.5, 2.0]), jnp.array([3, 1])

    def f(x):
        return wrapper(cube, x, counts)

    def each(x):
        batch = jnp.stack([x, x])
        return (
            f(x),
            jax.jacfwd(f)(x),
            jax.vmap(jax.grad(f))(batch)[1],
            jax.grad(lambda xs: jax.vmap(f)(xs).sum())(batch)[1],
            jax.grad(lambda xs: jax.lax.map(jax.checkpoint(f), xs).sum())(batch)[1],
            jax.hessian(f)(x),
            jax.jacrev(jax.grad(f))(x),
        )

    expected = [8.375, *[[2.25, 12]] * 4, *[np.diag([9, 12])] * 2]
    assert jax.jit(cube)(x, counts) != expected[0] == f(x)
    for found, wanted in zip(jax.jit(each)(x), expected, strict=True):
        assert found.dtype == np.float32
        np.testing.assert_array_equal(found, wanted)


@pytest.mark.slow
def test_a_slope_too_large_for_float32_spoils_no_other():
    draws = np.array([1] + [0] * 200 + [2])

    def total(alpha):
        return rp.log_likelihood(rp.Urn(alpha, 2, [1, 1, 1]), draws)

    # The slope in the last colour's B0 is about 2^201, and forward mode multiplies it by 0.
    assert jax.jit(jax.jacfwd(total))(1.0) == pytest.approx(jax.jit(jax.grad(total))(1.0))


def test_float32_only_leaves_no_64_bits_in_the_program(data):
    def total(urn, draws):
        law = rp.RescaledPolya(urn, 8, retention=np.full(8, 0.5))
        slope = rp.expectation(jax.random.key(0), jnp.sum, urn, 8, 4)
        given = {"alpha": urn.alpha, "beta": urn.beta, "p0": urn.p0}
        model = log_density(rp.model, (data,), {}, given)[0]
        arrays = rp.log_likelihood(urn, draws) + law.log_prob(draws).sum()
        return arrays + rp.log_likelihood(urn, data) + slope + model

    arguments = rp.Urn(0.6, 0.7, [0.5, 0.3, 0.2]), np.zeros((2, 8), "int8")
    function = jax.jit(jax.value_and_grad(total))
    assert "f64>" in function.lower(*arguments).as_text()
    with rp.float32_only():
        assert "f64>" not in function.lower(*arguments).as_text()


@pytest.mark.slow
def test_float32_only_has_the_stated_error():
    [(roundings, in_sds)] = errors("plain", ["float32_only"], (3, 100_000), 0.3, 0.9)
    assert roundings <= 10
    assert in_sds < 0.01
