import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rpurn_jax as rp

KEY, CLUSTERS = jax.random.key(0), 20_000


def repeats(alpha, weight, **options):
    """weight (1 + alpha) / (2 + alpha): the weighted chance that the second draw repeats."""
    urn = rp.Urn(alpha, 0.5, [1, 0, 1])
    return rp.expectation(KEY, lambda x: weight * (x[0] == x[1]), urn, 2, CLUSTERS, **options)


@pytest.mark.slow
def test_grad_reaches_the_urn_and_what_f_closes_over():
    value, slopes = jax.jit(jax.value_and_grad(repeats, (0, 1)))(2.0, 3.0)
    error = np.sqrt(3 / 16 / CLUSTERS)
    assert abs(value / 3 - 3 / 4) < 4 * error
    assert_allclose(slopes[1], value / 3, rtol=1e-5)
    # The score is 1/12 for a repeat and -1/4 otherwise, so the slope is a sample variance.
    assert_allclose(slopes[0], slopes[1] * (1 - slopes[1]) * CLUSTERS / (CLUSTERS - 1), rtol=1e-4)


@pytest.mark.slow
def test_second_derivatives_are_not_passed_off_as_zero():
    hessian = jax.jit(jax.hessian(lambda x: repeats(x[0], x[1], method="coupled")))(
        np.array([2.0, 3.0])
    )
    assert np.isnan(hessian).all()
