import contextlib
import functools

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import AxisType, NamedSharding, PartitionSpec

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


CODES, LENGTHS = np.random.default_rng(0).integers(3, size=(6, 40)), np.array([40, 3, 9, 0, 7, 30])
DATA = rp.Sequences.from_arrays([*CODES[:4], CODES[4, :3]], range(3))


def with_a_mesh(mesh, alpha, codes, lengths):
    """Call everything that takes a mesh, with counts that divide among the devices or do not."""
    own, on = rp.Urn(alpha, 0.9, URN.b0), {"mesh": mesh}

    def total(urn, codes, lengths):
        arrays = rp.log_likelihood(urn, codes, lengths=lengths, retention=codes / 2, **on)
        return arrays + rp.log_likelihood(urn, DATA, **on)

    return [
        rp.simulate(KEY, own, 5, **on),
        rp.simulate_counts(KEY, URN, 5, 7, **on),
        rp.simulate_coupled(KEY, own, URN, 5, **on),
        rp.log_likelihood(own, codes, by_cluster=True, **on),
        rp.log_likelihood(URN, DATA, by_cluster=True, **on),
        jax.jit(jax.value_and_grad(total))(URN, codes, lengths),
        rp.estimate(codes, 3, **on).log_likelihood,
        rp.sensitivity(KEY, lambda x: x[0] == x[1], URN, 2, 20, **on).grad.alpha,
        rp.advance(own, codes, lengths=lengths).psi,
        rp.predictive_means(URN, codes),
        rp.log_likelihood(rp.Urn([[1], [2]], 0.5, URN.b0), codes, lengths=lengths, by_cluster=True),
        jax.jit(lambda n: rp.RescaledPolya(URN, 40, lengths=n).sample(KEY, (2,)))(lengths),
        rp.RescaledPolya(own, 40, lengths=lengths).log_prob(codes),
    ]


@functools.cache
def on_one_device():
    return jax.tree.leaves(with_a_mesh(None, np.linspace(0.1, 1, 6), CODES, LENGTHS))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "is_set", "is_given"),
    [("Explicit", True, True), ("Explicit", False, False), ("Auto", False, True)],
)
def test_arguments_may_be_sharded_and_a_mesh_may_be_set(kind, is_set, is_given):
    mesh = jax.make_mesh((3, 1), ("data", "model"), (AxisType[kind],) * 2)
    arguments = np.linspace(0.1, 1, 6), CODES, LENGTHS
    arguments = jax.device_put(arguments, NamedSharding(mesh, PartitionSpec("data")))
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        found = with_a_mesh(mesh if is_given else None, *arguments)
    assert [x.data.shape for x in found[0].addressable_shards] == [(2, 5)] * 3
    for x, expected in zip(jax.tree.leaves(found), on_one_device(), strict=True):
        np.testing.assert_allclose(x, expected, rtol=1e-4, atol=1e-5)


def test_a_mesh_that_cannot_be_used_is_refused():
    with jax.set_mesh(mesh_of(3)), pytest.raises(ValueError, match=r"^mesh has 2 devices"):
        rp.simulate(KEY, URN, 5, 6, mesh=mesh_of(2))
    inner = functools.partial(rp.simulate, KEY, URN, 5, 6, mesh=mesh_of(3))
    with pytest.raises(ValueError, match="inside jax"):
        jax.shard_map(inner, mesh=mesh_of(3), in_specs=(), out_specs=PartitionSpec())()
