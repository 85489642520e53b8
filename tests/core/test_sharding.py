import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rpurn_jax as rp

KEY = jax.random.key(0)
URN = rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2])
URNS = rp.Urn(np.linspace(0, 2, 7), np.linspace(0, 1.2, 7), [0.5, 0.3, 0.2])


def mesh_of(size):
    return jax.make_mesh((size,), ("any name",), devices=jax.devices()[:size])


@pytest.mark.slow
@pytest.mark.parametrize("simulate", [rp.simulate, rp.simulate_counts])
def test_draws_are_the_same_on_any_number_of_devices(simulate):
    expected = simulate(KEY, URNS, 3000)
    for size in (2, 3):
        np.testing.assert_array_equal(simulate(KEY, URNS, 3000, mesh=mesh_of(size)), expected)


def test_each_device_holds_its_own_clusters():
    draws = rp.simulate(KEY, URN, 10, 6, mesh=mesh_of(3))
    assert [shard.data.shape for shard in draws.addressable_shards] == [(2, 10)] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("urn", "lengths"),
    [
        (URN, None),
        (URN, [300, 1, 20, 5, 80, 2, 40]),
        (URNS, [300, 1, 20, 5, 80, 2, 40]),
        (URN, [9]),
    ],
)
def test_likelihood_and_gradient_are_the_same_on_a_mesh(x64, urn, lengths):
    data = np.random.default_rng(0).integers(3, size=(7, 300))
    if lengths:
        data = rp.Sequences.from_arrays([x[:n] for x, n in zip(data, lengths)], range(3))  # noqa: B905
    found, expected = (
        jax.jit(jax.value_and_grad(lambda u, m=mesh: rp.log_likelihood(u, data, mesh=m)))(urn)
        for mesh in (mesh_of(3), None)
    )
    np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree(expected)[0], rtol=1e-9)
