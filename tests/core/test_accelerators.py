"""What a GPU would run, as far as the lowered code shows it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rpurn_jax as rp
from rpurn_jax._core import edges
from rpurn_jax._core.packing import pack
from rpurn_jax._core.urn import parameters

KEY, B0, STEPS = jax.random.key(0), [0.5, 0.3, 0.2], 2**20
URN = rp.Urn(0.3, 0.9, B0)


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def one_path():
    return rp.Sequences(np.arange(STEPS) % 3, [STEPS], range(3))


def lowered(function, *arguments, platform="cuda"):
    """Return the code of a function of an urn, which may not call back to the host."""
    wrapped = jax.jit(lambda x, *rest: jax.tree.leaves(function(rp.Urn(x, 0.9, B0), *rest)))
    text = jax.export.export(wrapped, platforms=[platform])(0.3, *arguments).mlir_module()
    assert "callback" not in text
    return text


def trip_counts(text):
    """Return the length of every loop whose length is a constant."""
    counts = []
    for function in text.split("func.func"):
        constants = dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)>", function))
        limits = re.findall(r"cond \{[^}]*?compare +LT, %\w+, (%\w+)", function)
        counts += [int(constants[x]) for x in limits if x in constants]
    return counts


def test_lanes_suit_the_device_that_is_used(gpu):
    data, cpu = one_path(), jax.devices("cpu")[0]
    depths = [len(pack(data, mesh=jax.sharding.Mesh([cpu], "x")).gaps[0])]
    for device in (cpu, "cpu"):
        with jax.default_device(device):
            depths.append(len(pack(data).gaps))
    assert len(set(depths)) == 1
    assert len(pack(data).gaps) <= np.log2(STEPS) < depths[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [rp.log_likelihood, lambda urn, x: rp.RescaledPolya(urn, STEPS).log_prob(x).sum()],
)
def test_no_loop_over_an_array_is_longer_than_the_logarithm_of_its_steps(function):
    text = lowered(jax.value_and_grad(function), jax.ShapeDtypeStruct((2, STEPS), np.int8))
    assert len(trip_counts(text)) == text.count("stablehlo.while")
    assert max(trip_counts(text)) <= np.log2(STEPS)


@pytest.mark.slow
def test_sequences_packed_for_a_gpu_take_short_loops(gpu):
    data = one_path()
    text = lowered(jax.value_and_grad(lambda urn: rp.log_likelihood(urn, data)))
    assert max(trip_counts(text)) <= np.log2(STEPS)


@pytest.mark.slow
@pytest.mark.parametrize("simulate", [rp.simulate, rp.simulate_counts])
def test_the_sampler_makes_32_steps_an_iteration(simulate):
    def loops(platform):
        text = lowered(lambda urn: simulate(KEY, urn, 3200, 2048), platform=platform)
        # The shortest run over the colours, and over the rounds of JAX's generator.
        return sorted(x for x in trip_counts(text) if x > 5)

    assert loops("cuda") == [100]
    assert loops("cpu") == [32, 100]


@pytest.mark.slow
def test_the_unrolled_sampler_gives_the_same_draws(monkeypatch):
    keys, urn = jax.random.split(KEY, 5), parameters(URN)
    expected = jax.jit(lambda keys: edges.draw_paths(keys, urn, 100, None))(keys)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    found = jax.jit(lambda keys: edges.draw_paths(keys, urn, 100, None))(keys)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda urn: rp.simulate_coupled(KEY, urn, URN, 100, 8),
        lambda urn: rp.sensitivity(KEY, lambda x: x.sum(), urn, 10, 8),
        lambda urn: rp.predictive_means(urn, jnp.array([[0, 1, 2, 2]])),
    ],
)
def test_the_rest_lowers_too(function):
    lowered(function)
