"""Lengths and inputs by step, through every public function, against a slow loop."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import rpurn_jax as rp
from tests.reference import all_paths, generalised_means

KEY = jax.random.key(0)
URN = rp.Urn(1.5, 0.6, [1, 2, 3])
DRAWS = [0, 0, 2, 1, 1, 1, 0, 2]
FACTORS = {
    "reinforcement": [1, 2, 0, 0.5, 1, 1, 3, 1],
    "retention": [1, 0.5, 1, 0.25, 1, 0.9, 0, 1],
}
FIELDS = {
    "one memory": ([1.5], [0.6], [1.0, 2, 3], [[4.0, 0, 1]]),
    "growing": ([1.5], [2.0], [1.0, 2, 3], [[0.0, 0, 0]]),
    "two memories": ([1.5, 0.5], [0.2, 1.0], [1.0, 2, 3], [[4.0, 0, 1], [0, 2, 1]]),
}
RNG = np.random.default_rng(0)
LENGTHS = np.array([8, 3, 0, 5])
CODES, PAST = RNG.integers(3, size=(4, 8)), np.arange(8) >= LENGTHS[:, None]
BY_STEP = {
    "reinforcement": RNG.gamma(1, size=(4, 8)) * (RNG.random((4, 8)) > 0.2),
    "retention": RNG.gamma(2, 0.4, size=(4, 8)) * (RNG.random((4, 8)) > 0.2),
    "p0": RNG.dirichlet([2, 2, 2], (4, 8)),
}


def urn_of(alpha, beta, b0, B0):
    if len(alpha) == 1:
        return rp.Urn(alpha[0], beta[0], b0, B0[0])
    return rp.MultiscaleUrn(alpha, beta, b0, B0)


def by_loop(fields, by_step=BY_STEP):
    """Return each cluster's log-likelihood, psi and last B."""
    rows = [
        generalised_means(*fields, CODES[i, :n], **{name: x[i] for name, x in by_step.items()})
        for i, n in enumerate(LENGTHS)
    ]
    terms = [np.log(psi[np.arange(len(psi)), x[: len(psi)]]) for (psi, _), x in zip(rows, CODES)]  # noqa: B905
    return np.array([x.sum() for x in terms]), *zip(*rows, strict=True)


def spoilt():
    """Return the codes and the inputs, with junk past each length."""
    hidden = {name: np.where(PAST.T, np.nan, x.T).T for name, x in BY_STEP.items()}
    return np.where(PAST, -7, CODES), hidden


def test_the_reference_value(x64):
    assert rp.log_likelihood(URN, DRAWS, **FACTORS) == pytest.approx(-10.204509706862, abs=1e-12)


@pytest.mark.parametrize("name", FIELDS)
def test_every_function_follows_the_loop_and_ignores_what_is_past_a_length(x64, name):
    urn, (values, means, ends), (codes, inputs) = (
        urn_of(*FIELDS[name]),
        by_loop(FIELDS[name]),
        spoilt(),
    )
    given = {"lengths": LENGTHS, **inputs}
    np.testing.assert_allclose(rp.log_likelihood(urn, codes, by_cluster=True, **given), values)
    np.testing.assert_allclose(rp.log_likelihood(urn, codes, **given), values.sum())
    law = rp.RescaledPolya(urn, 8, validate_args=True, **given)
    np.testing.assert_allclose(law.log_prob(codes), values)
    later, found = rp.advance(urn, codes, **given), rp.predictive_means(urn, codes, **given)
    np.testing.assert_allclose(later.B0.reshape(np.shape(ends)), ends)
    for row, psi, last in zip(found, means, later.psi, strict=True):
        np.testing.assert_allclose(row, [*psi, *[last] * (9 - len(psi))])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one memory", "two memories"])
def test_gradients_are_exact_even_at_a_factor_of_zero(x64, name):
    (codes, inputs), fields = spoilt(), [np.array(x) for x in FIELDS[name]]
    weights = np.array([1, -2, 3, 0.5])

    def total(fields, inputs, lengths):
        each = rp.log_likelihood(urn_of(*fields), codes, lengths=lengths, by_cluster=True, **inputs)
        return each @ weights

    found = ravel_pytree(jax.jit(jax.grad(total, (0, 1)))(fields, inputs, LENGTHS))[0]
    point, unravel = ravel_pytree((fields, BY_STEP))
    expected = []
    for direction in np.eye(len(point)):
        # A complex step has no cancellation.
        moved = jax.tree.map(
            lambda x, y: np.array(x) + 1e-30j * np.array(y), *map(unravel, (point, direction))
        )
        moved[1]["p0"] /= moved[1]["p0"].sum(-1, keepdims=True)
        expected.append((by_loop(*moved)[0] @ weights).imag * 1e30)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.slow
def test_second_derivatives_in_a_factor(x64):
    def by_scan(x):
        means = rp.predictive_means(URN, DRAWS, reinforcement=x[0], retention=x[1])
        return jnp.log(means[np.arange(8), np.array(DRAWS)]).sum()

    def total(x):
        return rp.log_likelihood(URN, DRAWS, reinforcement=x[0], retention=x[1])

    point = np.array([*FACTORS.values()])
    found, expected = (jax.jit(jax.hessian(f))(point) for f in (total, by_scan))
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.slow
def test_a_memory_may_outgrow_any_float_and_fade_again(x64):
    retention = np.repeat([2.0**40, 2.0**-41, 2.0**40, 0, 1], [40, 45, 40, 1, 3])
    draws, ones = [0, 1, 2] * 43, np.ones(129)
    exact = [np.vectorize(Fraction, "O")(x) for x in (*FIELDS["one memory"][:3], [[4, 1, 1]])]
    means = generalised_means(*exact, draws, [1] * 129, [*map(Fraction, retention)])[0].astype(
        float
    )
    urn = rp.Urn(1.5, 0.6, [1, 2, 3], [4, 1, 1])
    np.testing.assert_allclose(rp.predictive_means(urn, draws, retention=retention)[:-1], means)
    value = rp.log_likelihood(urn, draws, retention=retention, reinforcement=ones)
    assert value == pytest.approx(np.log(means[np.arange(129), draws]).sum(), rel=1e-12)


@pytest.mark.slow
def test_factors_of_one_change_nothing_on_the_brink_of_overflow(x64):
    draws = np.tile(np.random.default_rng(0).integers(2, size=7420), (48, 1))

    def total(beta, rows, **inputs):
        return rp.log_likelihood(rp.Urn(1, beta, [1, 1]), draws[:rows], **inputs) / rows

    both = jax.jit(jax.value_and_grad(total), static_argnums=1)
    for beta in (1.05, 1.0998, 1.0999, 1.1, 1.1001):
        for rows in (1, 48):
            found = both(beta, rows, retention=np.ones(7420))
            np.testing.assert_allclose(found, both(beta, 1), rtol=1e-7)


def test_an_urn_with_no_b0_keeps_its_shares_or_shows_that_it_is_empty():
    urns = rp.Urn([0, 1, 1, 10], 0.5, [0, 0], [[1, 3], [0, 1], [0, 1], [0, 1]])
    reinforcement, retention = np.repeat([[1], [0], [1], [1e38]], 400, 1), np.ones((4, 400))
    retention[2, 5] = 0
    inputs = {"reinforcement": reinforcement, "retention": retention}
    counts = rp.simulate_counts(KEY, urns, 400, **inputs)
    assert abs(counts[0, 0] - 100) < 4 * np.sqrt(75)
    assert counts[1:].tolist() == [[0, 400], [-1, -1], [-1, -1]]
    later = rp.advance(urns, np.ones(400, int), **inputs)
    np.testing.assert_allclose(later.psi[:2], [[0.25, 0.75], [0, 1]])


def test_a_traced_factor_below_zero_gives_nan():
    @jax.jit
    def both(x):
        inputs = {"reinforcement": x * np.ones(8)}
        return rp.log_likelihood(URN, DRAWS, **inputs), rp.advance(URN, DRAWS, **inputs).psi[0]

    assert np.isnan(both(-0.1)).all()


def test_an_urn_that_would_grow_stays_put_without_reinforcement():
    means = rp.predictive_means(rp.Urn(1, 2, [1, 3]), [0] * 200, reinforcement=np.zeros(200))
    np.testing.assert_allclose(means, [[0.25, 0.75]] * 201)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["growing", "two memories"])
def test_simulated_paths_have_their_exact_probabilities(name):
    urn, count = urn_of(*FIELDS[name]), 40_000
    inputs = {"reinforcement": [3, 0, 1], "retention": [0.2, 2, 0.5], "p0": BY_STEP["p0"][0, :3]}
    paths = np.asarray(rp.simulate(KEY, urn, 3, count, **inputs))
    chances = [
        generalised_means(*FIELDS[name], path, **inputs)[0][range(3), path].prod()
        for path in all_paths(3, 3)
    ]
    seen = np.bincount(paths @ [9, 3, 1], minlength=27)
    assert stats.chisquare(seen, count * np.array(chances)).pvalue > 1e-3
    counts = rp.simulate_counts(KEY, urn, 3, count, **inputs)
    np.testing.assert_array_equal(counts, (paths[..., None] == range(3)).sum(1))


def test_each_cluster_has_its_own_row_of_factors():
    urn = rp.Urn(1e9, 1, [1, 1, 1])
    paths = rp.simulate(KEY, urn, 40, reinforcement=np.repeat([[1], [0]], 40, 1))
    assert [len(set(x.tolist())) for x in paths] == [1, 3]


def test_the_distribution_pads_its_samples():
    law = rp.RescaledPolya(URN, 8, lengths=LENGTHS, **spoilt()[1])
    paths = np.asarray(jax.jit(lambda law: law.sample(KEY, (2,)))(law))
    assert (law.batch_shape, paths.shape) == ((4,), (2, 4, 8))
    np.testing.assert_array_equal(paths == -1, [PAST, PAST])
    assert law.support(paths).all()
    assert law.support(np.full(8, -1)).tolist() == [False, False, True, False]


@pytest.mark.parametrize("lengths", [[8, 3, 1, 5], [300] + [2] * 20], ids=["padded", "in lanes"])
@pytest.mark.parametrize("name", ["growing", "two memories"])
def test_sequences_by_cluster(x64, lengths, name):
    codes = np.random.default_rng(1).integers(3, size=sum(lengths))
    data, urn = rp.Sequences(codes, lengths, range(3)), urn_of(*FIELDS[name])
    expected = [
        np.log(
            generalised_means(*FIELDS[name], x, *np.ones((2, len(x))))[0][range(len(x)), x]
        ).sum()
        for x in data.to_arrays()
    ]
    np.testing.assert_allclose(rp.log_likelihood(urn, data, by_cluster=True), expected)
    np.testing.assert_allclose(rp.log_likelihood(urn, data), sum(expected))


def test_sequences_take_inputs_by_observation_or_by_step(x64):
    kept, fields = LENGTHS > 0, FIELDS["one memory"]
    data = rp.Sequences(CODES[~PAST], LENGTHS[kept], range(3))
    np.testing.assert_array_equal(data.padded, np.where(PAST, -1, CODES)[kept])
    for rows in (~PAST, kept):
        inputs = {name: x[rows] for name, x in BY_STEP.items()}
        found = rp.log_likelihood(urn_of(*fields), data, by_cluster=True, **inputs)
        np.testing.assert_allclose(found, by_loop(fields)[0][kept])


def test_a_new_minibatch_compiles_nothing(compilations):
    def calls(seed):
        rng = np.random.default_rng(seed)
        codes, lengths = rng.integers(3, size=(4, 8)), rng.integers(9, size=4)
        for inputs in ({}, {"reinforcement": rng.random((4, 8))}):
            rp.log_likelihood(URN, codes, lengths=lengths, by_cluster=True, **inputs)

    calls(0)
    assert compilations
    compilations.clear()
    calls(1)
    assert not compilations


def test_a_traced_length_out_of_range_is_not_clipped():
    @jax.jit
    def both(lengths):
        values = rp.log_likelihood(URN, CODES.astype("uint8"), lengths=lengths, by_cluster=True)
        paths = rp.RescaledPolya(URN, 8, lengths=lengths).sample(KEY)
        return values, rp.advance(URN, CODES, lengths=lengths).psi[:, 0], paths

    values, psi, paths = both(np.array([9, -1, 0, 8]))
    assert values[:3].tolist() == [-math.inf, -math.inf, 0]
    assert (paths >= 0).sum(1).tolist() == [0, 0, 0, 8]
    assert np.isnan(psi).tolist() == [True, True, False, False]


BAD = [
    ({"reinforcement": np.ones(7)}, "reinforcement must have a factor for each of the 8 steps"),
    ({"retention": 0.5}, "retention must have a factor for each"),
    ({"retention": np.ones((3, 8))}, "retention"),
    ({"retention": np.ones((4, 1, 8))}, "retention has the leading axes"),
    ({"reinforcement": -np.ones(8)}, "reinforcement must be finite and at least 0, got -1"),
    ({"retention": np.full(8, np.nan)}, "retention must be finite"),
    ({"p0": np.ones((8, 3))}, "Each row of p0 must sum to 1"),
]
BAD_LENGTHS = [
    ({"lengths": [9, 1, 1, 1]}, "lengths must lie from 0 to the 8 steps, got 9"),
    ({"lengths": [-1, 1, 1, 1]}, "lengths must lie"),
    ({"lengths": [1.5, 1, 1, 1]}, "lengths must hold integers"),
    ({"lengths": [1, 1]}, "lengths"),
    ({"lengths": LENGTHS[:, None]}, "lengths has the leading axes"),
]


@pytest.mark.parametrize(("given", "message"), BAD + BAD_LENGTHS)
def test_errors_name_the_argument(given, message):
    for function in (rp.log_likelihood, rp.advance, rp.predictive_means):
        with pytest.raises(ValueError, match=f"^{message}"):
            function(URN, CODES, **given)
    if "lengths" not in given:
        with pytest.raises(ValueError, match=f"^{message}"):
            rp.simulate(KEY, URN, 8, 4, **given)


def test_codes_within_a_length_are_checked_and_sequences_have_their_own(data):
    with pytest.raises(ValueError, match="draws holds the code -7"):
        rp.log_likelihood(URN, spoilt()[0], lengths=[8, 4, 0, 5])
    with pytest.raises(ValueError, match="draws must hold integer codes"):
        rp.log_likelihood(URN, CODES > 0, lengths=LENGTHS)
    with pytest.raises(ValueError, match="Sequences have their own"):
        rp.log_likelihood(URN, data, lengths=data.lengths)
