import numpy as np
import pytest

import rpurn_jax as rp
from rpurn_jax.theory._on_host import empty_start_lam

LENGTHS = np.array([1, 2, 7, 150, 151, 2000, 10**6, 2**30])


@pytest.mark.parametrize(
    ("alpha", "beta", "lengths"),
    [
        ([0.0, 1.5, 300.0, 1e-3], [0.5, 0.0, 0.7, 0.6], LENGTHS),
        ([0.1, 1.5, 2.0, 1e-3], [0.98, 0.0, 0.7, 0.6], LENGTHS),
        ([0.1, 1.5, 2.0, 1e-3], [1.0, 0.9999, 0.7, 0.6], LENGTHS[:5]),
        ([[1.5, 0.1], [0.0, 2.0]], [[0.2, 0.9], [0.0, 0.5]], LENGTHS),
    ],
)
def test_it_is_the_compiled_recursion(x64, alpha, beta, lengths):
    alpha, beta = np.array(alpha), np.array(beta)
    kind = rp.Urn if alpha.ndim == 1 else rp.MultiscaleUrn
    expected = rp.theory.finite_lam(kind(alpha[:, None], beta[:, None], [0.5, 0.5]), lengths)
    np.testing.assert_allclose(empty_start_lam(alpha, beta, lengths), expected, rtol=1e-9)


@pytest.mark.parametrize("beta", [0.99999, 1.0, 1.01])
def test_a_long_walk_or_a_growing_urn_is_left_to_the_compiler(beta):
    assert empty_start_lam(np.ones(1), np.array([beta]), LENGTHS) is None
