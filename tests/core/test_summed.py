import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpyro import handlers
from numpyro.infer.util import log_density

import rpurn_jax as rp
from rpurn_jax._core.summed import terms_with_sum
from tests.reference import looped_log_terms

POWERS = np.array([1, 2, 3])


def powers(exponents, x):
    return x**exponents


def test_every_transformation_gives_what_the_terms_alone_would():
    def quick(x):
        return terms_with_sum(Partial(powers, POWERS), Partial(lambda x: x + x**2 + x**3), x)

    def each(terms):
        def weighted(x, weights):
            return terms(x) @ weights

        xs, rows = jnp.array([0.5, 2.0]), jnp.array([[2.0, 2, 2], [1, 0, 3]])
        slope = jax.grad(weighted)
        return (
            jax.jacfwd(terms)(2.0),
            jax.jacrev(terms)(2.0),
            jax.vmap(slope)(xs, rows),
            jax.grad(lambda xs: jax.vmap(weighted)(xs, rows).sum())(xs),
            [(slope(2.0, x), jax.hessian(weighted)(2.0, x), jax.grad(slope)(2.0, x)) for x in rows],
            jax.jacfwd(jax.jacfwd(terms))(2.0),
        )

    both = jax.jit(lambda: (each(quick), each(Partial(powers, POWERS))))()
    jax.tree.map(np.testing.assert_allclose, *both)


def test_only_equal_weights_take_the_gradient_of_the_total():
    @jax.jit
    @jax.grad
    def slope(x, weights):
        return terms_with_sum(Partial(powers, POWERS), Partial(lambda x: -100 * x), x) @ weights

    assert slope(2.0, np.full(3, 2.0)) == -200
    assert slope(2.0, np.array([1.0, 1, 0])) == 1 + 4


@pytest.mark.slow
def test_the_model_has_the_right_gradient_with_equal_or_unequal_weights(x64, data):
    p0 = np.array([0.5, 0.3, 0.2])

    @jax.jit
    @jax.grad
    def slope(alpha, weights):
        def observations():
            given = handlers.substitute(rp.model, {"alpha": alpha, "beta": 0.7, "p0": p0})
            handlers.block(given, expose=["observations"])(data)

        return log_density(handlers.scale(observations, weights), (), {}, {})[0]

    above, below = (looped_log_terms(data, 0.6 + h, 0.7, p0) for h in (1e-6, -1e-6))
    for weights in (np.full(len(above), 2.0), np.arange(len(above)) % 3 + 0.5):
        assert slope(0.6, weights) == pytest.approx((above - below) @ weights / 2e-6, rel=1e-6)
