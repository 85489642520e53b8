import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from scipy import optimize, signal

import rpurn_jax as rp
from benchmarks import worlds
from rpurn_jax._mle.derivatives import derivatives, in_lanes

P0, SHAPE = [0.5, 0.3, 0.2], (2, 301)
one = functools.partial(rp.estimate, num_colours=3)
many = jax.jit(jax.vmap(one))
# Halves the compilation, for code that runs once and is not there to measure rounding.
UNOPTIMISED = {"xla_backend_optimization_level": 0}


def simulated(urn, seed=0, shape=SHAPE):
    return np.asarray(rp.simulate(jax.random.key(seed), urn, shape[1], shape[0]))


def repeated(*codes):
    return np.resize(codes, SHAPE)


@pytest.fixture(scope="module")
def cases():
    """Named data sets of one shape, so that they share compiled code."""
    grid = itertools.product((0.1, 0.5, 4), (0, 0.6, 0.95, 1))
    found = {urn: simulated(rp.Urn(*urn, P0), seed) for seed, urn in enumerate(grid)} | {
        "alpha = 0": repeated(0, 1, 2),
        "beta = 0": repeated(0, 0, 0, 1, 1, 1, 2, 2, 2),
        "beta = 1": simulated(rp.Urn(1, 1.05, [1, 1, 1])),
        "never drawn": simulated(rp.Urn(0.5, 0.6, [0, 0.5, 0.5])),
        "constant": repeated(1),
        "constant clusters": np.repeat([[0], [2]], SHAPE[1], 1),
    }
    return {name: x.astype(np.int8) for name, x in found.items()}


@pytest.fixture(scope="module")
def stacked(cases):
    return np.stack(list(cases.values()))


def flat(urn):
    return np.hstack([urn.alpha, urn.beta, urn.b0])


def entry(tree, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def quiet_mle(draws):
    data = rp.Sequences(draws.ravel(), [draws.shape[1]] * len(draws), range(3))
    with warnings.catch_warnings(action="ignore", category=rp.RpurnWarning):
        return rp.fit_mle(data)


def assert_agrees(found, expected, rounding=1e-3):
    assert found.converged == expected.converged
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=rounding)
    errors = flat(expected.stderr)
    np.testing.assert_allclose(flat(found.stderr), errors, rtol=0.02, atol=1e-6)
    assert (abs(flat(found.urn) - flat(expected.urn)) <= np.nan_to_num(errors) / 200 + 1e-7).all()


@pytest.mark.parametrize("beta", [0, 0.7, 1])
def test_derivatives_are_those_of_the_likelihood(x64, beta):
    draws = worlds.urn(0.5, 0.7)(np.random.default_rng(0), np.array([P0] * 3), 71)
    p0 = np.array([0.4, 0.35, 0.25])
    onehot = draws[..., None] == np.arange(3)

    def log_likelihood(x):
        counts = signal.lfilter([0, x[0]], [1, -x[1]], onehot, axis=1)
        return np.log((p0 * (1 + x[2:]) + counts) / (1 + counts.sum(2, keepdims=True)))[
            onehot
        ].sum()

    def gradient(x):
        return np.array([log_likelihood(x + 1e-20j * axis).imag / 1e-20 for axis in np.eye(5)])

    x = np.array([0.4, beta, 0, 0, 0])
    information = np.array([gradient(x - h) - gradient(x + h) for h in 1e-6 * np.eye(5)]) / 2e-6
    found = at_point(draws, 0.4, 1.0 - beta, p0)
    assert found.value == pytest.approx(log_likelihood(x), rel=1e-12)
    np.testing.assert_allclose(np.append(found.gradient, found.by_colour), gradient(x), rtol=1e-9)
    arrow = [[found.information, found.across], [found.across.T, jnp.diag(found.within)]]
    np.testing.assert_allclose(np.block(arrow), information, rtol=1e-6, atol=1e-6)


@jax.jit
def at_point(draws, *point):
    return derivatives(in_lanes(draws, ()), *point)


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_agrees_with_fit_mle(cases, stacked, precision):
    with jax.enable_x64(precision == "float64"):
        found = many(stacked.copy())
    assert {x.dtype.name for x in jax.tree.leaves(found)} == {precision, "bool"}
    for index, draws in enumerate(stacked[:-1]):
        assert_agrees(
            entry(found, index), quiet_mle(draws), 1e-6 if precision == "float64" else 1e-3
        )


def test_boundaries_are_met_exactly_and_have_no_standard_error(cases, stacked):
    found = many(stacked)
    found = {name: entry(found, index) for index, name in enumerate(cases)}
    for name, held in {
        "alpha = 0": {0: 0, 1: 0},
        "beta = 0": {1: 0},
        "beta = 1": {1: 1},
        "never drawn": {2: 0},
        "constant": {0: 0, 1: 0, 2: 0, 4: 0},
    }.items():
        assert flat(found[name].urn)[list(held)].tolist() == list(held.values())
        assert np.flatnonzero(np.isnan(flat(found[name].stderr))).tolist() == list(held)
    assert [x for x in found if not found[x].converged] == ["constant", "constant clusters"]
    assert found["constant clusters"].log_likelihood == pytest.approx(2 * np.log(0.5), abs=1e-4)


@pytest.mark.slow
def test_the_higher_of_two_peaks_is_found(stacked):
    urn = rp.MultiscaleUrn([0.3, 0.02], [0, 0.99], P0)
    data_sets = simulated(urn, shape=(2 * len(stacked), SHAPE[1])).reshape(stacked.shape)
    found, winners = many(data_sets), set()
    for index, draws in enumerate(data_sets):
        onehot = draws[..., None] == np.arange(3)

        def loss(x, onehot=onehot):
            counts = signal.lfilter([0, np.exp(x[0])], [1, -x[1]], onehot, axis=1)
            weights = counts + np.exp(x[2:]) / np.exp(x[2:]).sum()
            return -np.log(weights[onehot] / weights.sum(2).ravel()).sum()

        bounds = [(-12, 5), (0, 1), (0, 0), (-9, 9), (-9, 9)]
        short, long = (
            optimize.minimize(loss, [*start, 0, 0, 0], bounds=bounds, method="SLSQP")
            for start in ((-1, 0), (-4, 0.99))
        )
        assert found.log_likelihood[index] > -min(short.fun, long.fun) - 1e-3
        if long.x[1] - short.x[1] > 0.3 and abs(short.fun - long.fun) > 0.1:
            winners.add("short" if short.fun < long.fun else "long")
    assert winners == {"short", "long"}


@pytest.mark.slow
def test_float32_holds_a_long_memory():
    draws = simulated(rp.Urn(0.002, 0.999, P0), shape=(1, 200_000))
    assert_agrees(one(draws[0]), quiet_mle(draws), rounding=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("draws", [[[0, 0], [1, 1], [0, 1], [2, 2], [0, 0]], [[0], [1], [1]]])
def test_clusters_too_short_to_tell_beta(draws):
    assert_agrees(one(draws), quiet_mle(np.array(draws)))


def test_a_search_cut_short_is_flagged(cases, monkeypatch):
    monkeypatch.setattr("rpurn_jax._mle.newton._MOST_STEPS", 0)
    # A shape of its own, so that no other test meets this compiled code.
    assert not jax.jit(one, compiler_options=UNOPTIMISED)(cases[4, 0.95][:, :299]).converged


def test_a_code_out_of_range_is_an_error_or_spoils_only_its_own_data_set(stacked):
    bad = stacked.copy()
    bad[0, 1, 5], bad[1, 0, 0] = 3, -1
    with pytest.raises(ValueError, match="holds the code 3"):
        one(bad[0])
    found, expected = many(bad), many(stacked)
    for spoilt in (entry(found, 0), entry(found, 1)):
        assert np.isnan([*flat(spoilt.urn), *flat(spoilt.stderr), spoilt.log_likelihood]).all()
        assert not spoilt.converged
    np.testing.assert_array_equal(found.urn.alpha[2:], expected.urn.alpha[2:])


def test_bad_shapes_are_explained(data, stacked):
    for draws, message in (
        (stacked, "use jax.vmap"),
        (1, "one data set"),
        ([], "at least one draw"),
        ([[0, 1], [0]], "unequal lengths"),
        ([0.0, 1.0], "integer codes"),
        (data, "use fit_mle"),
    ):
        with pytest.raises(ValueError, match=message):
            one(draws)
    with pytest.raises(ValueError, match="num_colours sets a shape"):
        jax.jit(rp.estimate)(stacked[0], 3)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_data_sets_stay_on_their_devices(stacked, how):
    mesh, split = jax.make_mesh((3,), ("sets",)), PartitionSpec("sets")
    draws, study = jax.device_put(stacked, NamedSharding(mesh, split)), jax.vmap(one)
    if how == "shard_map":
        study = jax.shard_map(study, mesh=mesh, in_specs=split, out_specs=split)
    with jax.transfer_guard("disallow"):
        found = jax.jit(study, compiler_options=UNOPTIMISED)(draws)
    assert [x.data.shape for x in found.urn.b0.addressable_shards] == [(len(stacked) // 3, 3)] * 3
    expected = many(stacked)
    for index in range(len(stacked) - 1):
        assert_agrees(entry(found, index), entry(expected, index))


@pytest.mark.slow
def test_clusters_spread_over_a_mesh(stacked):
    # Two clusters leave one of the three devices with none.
    mesh = jax.make_mesh((3,), ("any name",))
    with jax.set_mesh(mesh):
        found = one(stacked[5], mesh=mesh)
    assert len(found.urn.alpha.devices()) == 3
    assert_agrees(entry(found, ()), entry(many(stacked), 5))


def test_lowers_for_cuda_with_no_call_out(stacked):
    study = jax.jit(lambda draws: jax.tree.leaves(many(draws)))
    module = jax.export.export(study, platforms=["cuda"])(stacked).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
    assert "custom_call" not in module
