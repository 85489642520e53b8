"""A cluster's draws depend on the key and the cluster's number alone, for every kind of key."""

import jax
import numpy as np
import pytest

import rpurn_jax as rp

URN = rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2])
SIMULATORS = {
    "simulate": lambda key, count, **x: rp.simulate(key, URN, 37, count, **x),
    "simulate_counts": lambda key, count, **x: rp.simulate_counts(key, URN, 37, count, **x),
    "simulate_coupled": lambda key, count, **x: rp.simulate_coupled(key, URN, URN, 37, count, **x)[
        0
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATORS)
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_batch_devices_and_vmap_change_nothing(name, kind):
    simulate, keys = SIMULATORS[name], jax.random.split(jax.random.key(1, impl=kind))
    draws = np.asarray(simulate(keys[1], 7))
    assert len(np.unique(draws, axis=0)) > 1
    assert (simulate(keys[0], 7) != draws).any()
    np.testing.assert_array_equal(simulate(keys[1], 2), draws[:2])
    np.testing.assert_array_equal(simulate(keys[1], 7, mesh=jax.make_mesh((3,), ("x",))), draws)
    np.testing.assert_array_equal(jax.vmap(lambda key: simulate(key, 7))(keys)[1], draws)


@pytest.mark.slow
def test_a_sensitivity_does_not_depend_on_its_batches():
    key = jax.random.key(1, impl="rbg")
    whole, parts = (
        rp.sensitivity(key, lambda x: x.sum(), URN, 5, 100, batch_size=size) for size in (100, 30)
    )
    assert whole.value == pytest.approx(float(parts.value), rel=1e-5)


def test_an_old_style_key_is_the_same_key():
    np.testing.assert_array_equal(
        rp.simulate(jax.random.PRNGKey(4), URN, 37, 7), rp.simulate(jax.random.key(4), URN, 37, 7)
    )
