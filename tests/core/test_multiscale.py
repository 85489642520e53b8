"""Several memories, and a p0 that varies by step, against exact fractions and enumeration."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import rpurn_jax as rp
from tests.reference import all_paths, looped_log_terms, multiscale_means, multiscale_probability

KEY, DRAWS, PATHS = jax.random.key(0), [0, 0, 2, 1, 1, 1, 0, 2], all_paths(3, 4)
FIELDS = {
    "usual": ([1.5, 0.5], [0.2, 0.9], [1.0, 2.0, 3.0]),
    "ends": ([1.5, 0.5], [0.0, 1.0], [1.0, 2.0, 3.0]),
    "empty memory": ([0.0, 2.0], [0.5, 0.5], [1.0, 2.0, 3.0]),
    "missing colour": ([1.0, 1.0], [0.3, 0.8], [1.0, 0.0, 3.0]),
}
URN = rp.MultiscaleUrn(*FIELDS["usual"])
P0 = np.array([[0.7, 0.2, 0.1], [0.0, 0.5, 0.5], [0.3, 0.3, 0.4], [0.1, 0.0, 0.9]])
value_and_grad = jax.jit(jax.value_and_grad(rp.log_likelihood))


def sequences(*arrays):
    return rp.Sequences.from_arrays(arrays, categories=range(3))


def exactly(fields):
    return [[Fraction(x) for x in field] for field in fields]


def assert_drawn_from(draws, probabilities):
    observed = np.bincount(np.asarray(draws) @ 3 ** np.arange(3, -1, -1), minlength=81)
    expected = len(draws) * np.array(probabilities, float)
    assert not observed[expected == 0].any()
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_reference_values(x64):
    assert rp.log_likelihood(URN, DRAWS) == pytest.approx(-9.966486113674, abs=1e-11)
    assert float(URN.lam) == pytest.approx(4.366547930736, abs=1e-11)
    expected = multiscale_means(*exactly(FIELDS["usual"]), [*DRAWS, 0])
    np.testing.assert_allclose(rp.predictive_means(URN, DRAWS), np.array(expected, float))


@pytest.mark.parametrize("name", FIELDS)
def test_every_short_path_is_scored_and_drawn_with_its_exact_probability(name):
    urn = rp.MultiscaleUrn(*FIELDS[name])
    expected = [multiscale_probability(*exactly(FIELDS[name]), path) for path in PATHS]
    assert sum(expected) == 1
    found = np.exp(rp.RescaledPolya(urn, 4).log_prob(PATHS))
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-5)
    assert_drawn_from(rp.simulate(KEY, urn, 4, 100_000), expected)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.array, sequences])
def test_value_and_gradient_match_exact_differences(x64, form):
    draws, step = [0, 0, 2, 0, 2, 2, 0], Fraction(1, 10**25)
    for fields in FIELDS.values():
        point = [x for field in exactly(fields) for x in field]
        moved = [[x + step * (i == j) for j, x in enumerate(point)] for i in range(8)]
        *nudged, p = (multiscale_probability(x[:2], x[2:4], x[4:], draws) for x in moved)
        value, gradient = value_and_grad(rp.MultiscaleUrn(*fields), form(draws))
        assert value == pytest.approx(np.log(float(p)), rel=1e-12)
        expected = [float((x - p) / step / p) for x in nudged]
        np.testing.assert_allclose(ravel_pytree(gradient)[0], expected, rtol=1e-9, atol=1e-10)


@pytest.mark.slow
def test_three_memories_across_lanes_clusters_and_devices(x64):
    draws = np.asarray(rp.simulate(jax.random.key(1), rp.Urn(0.3, 0.9, [5, 3, 0.1]), 12_000)[0])
    data = sequences(draws, draws[:1], draws[500:1800], draws[7:9])
    point, direction = np.array([0.4, 0.1, 0.01, 0.3, 0.97, 0.9999]), np.array([3, 2, 1, 2, 1, -1])

    def looped(x):
        return looped_log_terms(data, x[:3], x[3:], [1, 2, 0.5]).sum()

    def total(x):
        urn = rp.MultiscaleUrn(x[:3], x[3:], [1, 2, 0.5])
        return rp.log_likelihood(urn, data, mesh=jax.make_mesh((3,), ("x",)))

    value, gradient = jax.jit(jax.value_and_grad(total))(point)
    assert value == pytest.approx(looped(point), rel=1e-11)
    slope = (looped(point + 1e-8 * direction) - looped(point - 1e-8 * direction)) / 2e-8
    assert gradient @ direction == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
def test_a_cluster_axis_is_not_taken_for_the_memories(x64):
    urns = rp.MultiscaleUrn([[1.5, 0.5], [0.1, 4.0]], [0.2, 0.9], [1, 2, 3])
    draws = np.asarray(rp.simulate(KEY, urns, 8))
    own = [rp.MultiscaleUrn(alpha, urns.beta, urns.b0) for alpha in urns.alpha]
    batched = jax.jit(jax.vmap(lambda urn: rp.simulate(KEY, urn, 8, 2)))(
        jax.tree.map(lambda *x: jnp.stack(x), *own)
    )
    np.testing.assert_array_equal(draws, [batched[0, 0], batched[1, 1]])
    expected = np.prod(
        [multiscale_probability(x.alpha, x.beta, x.b0, y) for x, y in zip(own, draws, strict=True)]
    )
    for data in (draws, sequences(*draws)):
        assert np.exp(rp.log_likelihood(urns, data)) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("urn", [URN, rp.Urn(1.5, 0.6, [1, 2, 3]), rp.Urn(1.5, 2, [1, 2, 3])])
def test_p0_may_vary_by_step(urn):
    fields = np.atleast_1d(urn.alpha, urn.beta, urn.b0)
    expected = [multiscale_probability(*fields, path, P0) for path in PATHS]
    assert_drawn_from(rp.simulate(KEY, urn, 4, 100_000, p0=P0), expected)
    found = jax.vmap(lambda path: rp.log_likelihood(urn, path, p0=P0))(PATHS)
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-5)


@pytest.mark.slow
def test_each_cluster_follows_its_own_p0_across_blocks_and_devices():
    colours = np.random.default_rng(0).integers(3, size=(4, 2500))
    urn, mesh = rp.MultiscaleUrn([0, 0], [0.2, 0.9], [1, 2, 3]), jax.make_mesh((3,), ("x",))
    np.testing.assert_array_equal(
        rp.simulate(KEY, urn, 2500, p0=np.eye(3)[colours], mesh=mesh), colours
    )
    counts = rp.simulate_counts(KEY, urn, 2500, 4, p0=np.eye(3)[colours[0]], mesh=mesh)
    np.testing.assert_array_equal(counts, [np.bincount(colours[0])] * 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rp.MultiscaleUrn(1, 0.5, [1, 1]), "For one memory, use Urn"),
        (lambda: rp.MultiscaleUrn([1, 1], [0.1, 0.5, 0.9], [1, 1]), "a value for every memory"),
        (lambda: rp.MultiscaleUrn([1, -1], [0.1, 0.5], [1, 1]), "alpha must be finite"),
        (lambda: rp.MultiscaleUrn([1, 1], [0.1, 1.5], [1, 1]), "at most 1, got 1.5"),
        (lambda: rp.MultiscaleUrn([1, 1], [0.1, 0.5], [0, 0]), "empty"),
        (lambda: rp.MultiscaleUrn(np.ones((3, 2)), np.ones((4, 2)), [1]), "cluster axes"),
        (lambda: rp.simulate_coupled(KEY, URN, URN, 3), "one memory, got MultiscaleUrn"),
        (lambda: rp.simulate(KEY, URN, 5, p0=P0), "each of the 5 steps"),
        (lambda: rp.simulate(KEY, URN, 4, p0=2 * P0), "sums to 2"),
        (lambda: rp.simulate(KEY, URN, 4, 3, p0=[P0, P0]), "for 3 clusters"),
        (lambda: rp.log_likelihood(URN, sequences([0] * 5), p0=P0), "each of the 5 steps"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
