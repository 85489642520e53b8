from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import rpurn_jax as rp
from rpurn_jax._core import routes
from tests.reference import REGIMES, all_paths, exact_log_likelihood, exact_means, exact_probability

DRAWS = [0, 0, 2, 1, 1, 1, 0, 2]
value_and_grad = jax.jit(jax.value_and_grad(rp.log_likelihood))
hessian = jax.jit(jax.hessian(lambda x, data: rp.log_likelihood(unflat(x), data)))


def sequences(*arrays, k=3):
    return rp.Sequences.from_arrays(dict(enumerate(arrays)), categories=range(k))


def unflat(x):
    return rp.Urn(x[0], x[1], x[2:5], x[5:])


@pytest.fixture(autouse=True)
def sequences_in_lanes(monkeypatch):
    """Keep `Sequences` from the route of arrays, which would then be tested twice."""
    on = routes.Task.on
    monkeypatch.setattr(routes.Task, "on", lambda *x: on(*x)._replace(padding=100))


@pytest.fixture(scope="module", params=[np.array, sequences], ids=["array", "lanes"])
def form(request):
    return request.param


@pytest.fixture(scope="module")
def no_ones(form):
    return form([0, 0, 2, 0, 2, 2, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "beta", "B0", "expected"),
    [
        (1.5, 0.6, None, -10.249433085832),
        (1.5, 0, [4, 0, 1], -8.580590077399),
        (1.5, 1, [4, 0, 1], -9.911218409612),
        (1.5, 2, [4, 0, 1], -14.964508124384),
        (0, 0.6, [4, 0, 1], -8.596493833670),
    ],
)
def test_reference_values(x64, form, alpha, beta, B0, expected):
    value = rp.log_likelihood(rp.Urn(alpha, beta, [1, 2, 3], B0), form(DRAWS))
    assert value == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("regime", REGIMES)
def test_all_short_paths_have_exact_probabilities_that_sum_to_one(x64, regime):
    paths = all_paths(3, 4)
    values = jax.vmap(rp.log_likelihood, (None, 0))(rp.Urn(*REGIMES[regime]), paths)
    np.testing.assert_allclose(values, [exact_log_likelihood(*REGIMES[regime], x) for x in paths])
    assert np.exp(values).sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("regime", REGIMES)
def test_predictive_means(x64, regime):
    psi = rp.predictive_means(rp.Urn(*REGIMES[regime]), [DRAWS, DRAWS[::-1]])
    expected = [exact_means(*REGIMES[regime], path) for path in (DRAWS, DRAWS[::-1])]
    np.testing.assert_allclose(psi, np.array(expected, float), rtol=1e-12)


@pytest.mark.slow
def test_polya_urn_is_dirichlet_multinomial(x64, form):
    draws = np.random.default_rng(0).integers(3, size=3000)
    counts = np.bincount(draws)
    orderings = special.gammaln(3001) - special.gammaln(counts + 1).sum()
    expected = stats.dirichlet_multinomial.logpmf(counts, np.array([5, 2, 4]) / 1.5, 3000)
    value = rp.log_likelihood(rp.Urn(1.5, 1, [1, 2, 3], [4, 0, 1]), form(draws))
    assert value + orderings == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("regime", REGIMES)
def test_derivatives_match_exact_differences(x64, no_ones, regime):
    urn = rp.Urn(*REGIMES[regime])
    point, step = ravel_pytree(urn)[0], Fraction(1, 10**25)

    def p(*moved):
        x = [Fraction(float(value)) + step * moved.count(i) for i, value in enumerate(point)]
        return exact_probability(x[0], x[1], x[2:5], x[5:], [0, 0, 2, 0, 2, 2, 0])

    first = np.array([float((p(i) - p()) / step / p()) for i in range(8)])
    second = [
        [float((p(i, j) - p(i) - p(j) + p()) / step**2 / p()) for j in range(8)] for i in range(8)
    ]
    gradient = ravel_pytree(value_and_grad(urn, no_ones)[1])[0]
    np.testing.assert_allclose(gradient, first, rtol=1e-9, atol=1e-10)
    expected = second - np.outer(first, first)
    np.testing.assert_allclose(hessian(point, no_ones), expected, rtol=1e-8, atol=1e-8)


@pytest.fixture(scope="module")
def long_and_ragged():
    draws = np.asarray(rp.simulate(jax.random.key(1), rp.Urn(0.3, 0.9, [5, 3, 0.1]), 40_000)[0])
    return sequences(draws, draws[:1], draws[500:1800], draws[7:9])


@pytest.mark.slow
def test_long_paths_agree_as_an_array_and_in_lanes_with_or_without_a_gradient(x64, long_and_ragged):
    path = long_and_ragged.to_arrays()[0]
    data = sequences(path)
    for beta in (0.0, 0.5, 0.97, 0.9999, 1.0, 1.001):
        urn = rp.Urn(0.4, beta, [1, 2, 0.5], [3, 0, 1])
        array, lanes = (ravel_pytree(value_and_grad(urn, x))[0] for x in (path, data))
        np.testing.assert_allclose(array, lanes, rtol=1e-8, atol=1e-7)
        for draws in (path, data):
            assert jax.jit(rp.log_likelihood)(urn, draws) == pytest.approx(
                float(lanes[0]), rel=1e-12
            )


@pytest.mark.slow
def test_vmap_and_reverse_mode_twice_give_what_single_calls_do(x64):
    draws = np.random.default_rng(0).integers(3, size=(2, 5, 9))
    p0 = np.random.default_rng(1).dirichlet([1, 1, 1], 9)

    def total(beta, draws):
        return rp.log_likelihood(rp.Urn(0.4, beta, [1, 2, 0.5]), draws, p0=p0)

    betas, slope = np.array([0.0, 0.6, 1.5]), jax.grad(total)
    crossed = jax.jit(jax.vmap(jax.vmap(slope, (None, 0)), (0, None)))(betas, draws)
    np.testing.assert_allclose(crossed, [[slope(b, x) for x in draws] for b in betas], rtol=1e-12)
    curvature = (slope(0.6 + 1e-5, draws[0]) - slope(0.6 - 1e-5, draws[0])) / 2e-5
    assert jax.jit(jax.grad(slope))(0.6, draws[0]) == pytest.approx(float(curvature), rel=1e-7)


def test_no_draws_have_probability_one():
    assert rp.log_likelihood(rp.Urn(1, 0.5, [1, 1]), np.zeros((2, 0), int)) == 0


@pytest.mark.slow
def test_kernel_without_B0_in_float32_and_under_vmap(long_and_ragged):
    def total(beta):
        return rp.log_likelihood(rp.Urn(0.4, beta, [1, 2, 0.5]), long_and_ragged)

    betas = [0.0, 2.0**-70, 0.25, 0.984375]
    found = jax.vmap(jax.value_and_grad(total))(jnp.array(betas))
    with jax.enable_x64(True):
        expected = [value_and_grad(rp.Urn(0.4, b, [1, 2, 0.5]), long_and_ragged) for b in betas]
        expected = np.array([(value, gradient.beta) for value, gradient in expected])
    np.testing.assert_allclose(found, expected.T, rtol=2e-4)


@pytest.mark.slow
def test_parameters_by_cluster(x64):
    urns = rp.Urn([0.5, 0, 2], [0.3, 1, 1.5], [[1, 2, 3], [3, 2, 1], [1, 1, 1]], [1, 0, 2])
    draws = np.random.default_rng(0).integers(3, size=(3, 30))
    rows = zip(urns.alpha, urns.beta, urns.b0, draws, strict=True)
    expected = sum(exact_log_likelihood(a, b, b0, [1, 0, 2], path) for a, b, b0, path in rows)
    scanned, packed = (value_and_grad(urns, data) for data in (draws, sequences(*draws)))
    assert scanned[0] == pytest.approx(expected)
    np.testing.assert_allclose(ravel_pytree(packed)[0], ravel_pytree(scanned)[0], rtol=1e-9)


TINY = 2.0**-500


@pytest.mark.slow
@pytest.mark.parametrize(
    "urn",
    [
        (1, 2, [1, 1, 1], [0, 0, 0]),
        (1, 0.5, [0, 0, 0], [1, 1, 1]),
        (0, 0.5, [1, 0, 1], [1, 1, 1]),
        (1, 0.5, [1, TINY, 0], [1, 1, 1]),
        (TINY, 0.5, [TINY, 0, 0], [TINY] * 3),
        (1 / TINY, 2, [1 / TINY] * 3, [0, 0, 0]),
    ],
)
def test_probabilities_too_small_for_a_float(x64, urn):
    draws = [1] + [0] * 1500 + [2, 1, 2]
    expected, slopes = exact_log_likelihood(*urn, draws), []
    for form in (np.array, sequences):
        value, gradient = value_and_grad(rp.Urn(*urn), form(draws))
        assert value == pytest.approx(expected, rel=1e-12)
        assert np.isfinite(ravel_pytree(gradient)[0]).all()
        slopes.append([gradient.alpha * urn[0], gradient.beta, gradient.B0[0] * urn[3][0]])
    np.testing.assert_allclose(*slopes, rtol=1e-9, atol=1e-7)


@pytest.mark.slow
def test_the_padding_of_a_short_cluster_leaves_no_trace(x64):
    fields = [0, 1], [0.5, 0.5], [[0, 0], [1, 1]], [[1, 2], [0, 0]]
    both = value_and_grad(rp.Urn(*fields), sequences([0, 1, 1], [0, 1] * 750, k=2))[1]
    # With nothing else in the urn, B0 = (1, 2) gives these draws the probability 4 / 27.
    np.testing.assert_allclose(both.B0[0], [1 - 3 / 3, 2 / 2 - 3 / 3], atol=1e-12)
    assert both.alpha[0] == pytest.approx(0 - 2 / 3 + 4 / 2 - 6 / 3)


def test_narrow_and_huge_codes_do_not_wrap_round(x64):
    psi = rp.predictive_means(rp.Urn(1, 0.5, np.ones(300)), np.uint8([0]))
    np.testing.assert_allclose(psi[1], np.append(2, np.ones(299)) / 301)
    law = rp.RescaledPolya(rp.Urn(1, 0.5, [1, 1]), 3, validate_args=False)
    for codes in ([0, np.inf, 1], [0, 2**32, 1], np.uint32([0, 2**32 - 1, 1])):
        assert law.log_prob(np.array(codes)) == -np.inf


@pytest.mark.slow
def test_impossible_and_out_of_range_draws(form):
    assert rp.log_likelihood(rp.Urn(1, 0.5, [1, 0, 2]), form(DRAWS)) == -np.inf
    urn = rp.Urn(1, 0.5, [1, 1, 1])
    for code in (3, -1):
        assert jax.jit(rp.log_likelihood)(urn, np.array([0, code])) == -np.inf
        assert np.isnan(jax.jit(rp.predictive_means)(urn, np.array([0, code]))[-1]).all()
        with pytest.raises(ValueError, match=f"the code {code}"):
            rp.log_likelihood(urn, [0, code])


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ([0.0, 1.0], "integer codes"),
        ([[0], [0, 1]], "unequal lengths"),
        (np.zeros((3, 4), int), "cluster axes"),
        (sequences([0], [1], k=2), "3 colours, but the data has 2"),
        (sequences([0], [1], [2]), "2 clusters, but there are 3"),
    ],
)
def test_mismatches_are_named(draws, message):
    with pytest.raises(ValueError, match=message):
        rp.log_likelihood(rp.Urn([1, 2], 0.5, [1, 1, 1]), draws)
