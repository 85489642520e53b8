import jax
import numpy as np
import pytest
from scipy import stats

import rpurn_jax as rp
from tests.reference import REGIMES, all_paths, generalised_means, path_probabilities

KEY, STEPS, CLUSTERS = jax.random.key(0), 4, 20_000
PARTNER = REGIMES["fluctuating from B0"]


@pytest.mark.parametrize("name", REGIMES)
def test_each_side_keeps_its_own_law(name):
    sides = REGIMES[name], PARTNER
    pair = rp.simulate_coupled(KEY, *(rp.Urn(*side) for side in sides), STEPS, CLUSTERS)
    for side, paths in zip(sides, pair, strict=True):
        seen = np.bincount(np.ravel_multi_index(np.asarray(paths).T, (3,) * STEPS), minlength=81)
        exact = path_probabilities(*side, STEPS)
        assert not seen[exact == 0].any()
        assert stats.chisquare(seen[exact > 0], CLUSTERS * exact[exact > 0]).pvalue > 1e-4


def test_the_distance_contracts_at_rate_gamma():
    # With |B0| = alpha / (1 - beta) on both sides, the paper's bound is an equality.
    urns = rp.Urn(1, 0.5, [1, 0.6, 0.4], [2, 0, 0]), rp.Urn(1, 0.5, [1, 0.6, 0.4], [0, 1, 1])
    pair = rp.simulate_coupled(KEY, *urns, STEPS, CLUSTERS)
    psi_a, psi_b = (np.asarray(rp.predictive_means(*x)) for x in zip(urns, pair, strict=True))
    distance = abs(psi_a - psi_b).sum(-1)[:, 1:]
    exact = 0.75 ** np.arange(STEPS + 1)
    assert np.all(abs(distance.mean(0) - exact[1:]) < 4 * stats.sem(distance))
    differ = np.not_equal(*map(np.asarray, pair))
    assert np.all(abs(differ.mean(0) - exact[:-1] / 2) < 4 * stats.sem(differ))


def test_inputs_by_step_keep_each_law_and_the_least_disagreement():
    sides = (1.5, 2.0, [1, 2, 3], [4, 0, 1]), (0.5, 0.3, [2, 1, 1], [0, 1, 0])
    inputs = {
        "reinforcement": [3, 0, 1],
        "retention": [0.2, 2, 0.5],
        "p0": [[0.2, 0.3, 0.5], [0.7, 0.2, 0.1], [0.1, 0.8, 0.1]],
    }
    pair = np.array(rp.simulate_coupled(KEY, *(rp.Urn(*x) for x in sides), 3, CLUSTERS, **inputs))
    codes, means = pair @ [9, 3, 1], []
    for (alpha, beta, b0, B0), own in zip(sides, codes, strict=True):
        fields, paths = ([alpha], [beta], b0, [B0]), np.array(all_paths(3, 3))
        psi = np.array([generalised_means(*fields, x, **inputs)[0] for x in paths])
        exact = np.take_along_axis(psi, paths[..., None], -1).prod((1, 2))
        assert stats.chisquare(np.bincount(own, minlength=27), CLUSTERS * exact).pvalue > 1e-3
        means.append(psi[own])
    excess = (pair[0] != pair[1]) - abs(means[0] - means[1]).sum(-1) / 2
    assert np.all(abs(excess.mean(0)) < 4 * stats.sem(excess))


def test_each_pair_has_its_own_factors_and_shows_an_empty_urn():
    urns = rp.Urn(1e9, 1, [1, 1, 1]), rp.Urn(1e9, 1, [0, 0, 0], [1, 1, 1])
    reinforcement, retention = np.repeat([[1], [0], [1]], 40, 1), np.ones((3, 40))
    retention[2, 5] = 0
    pair = rp.simulate_coupled(KEY, *urns, 40, reinforcement=reinforcement, retention=retention)
    for paths in map(np.asarray, pair):
        assert [len(set(x)) for x in paths[:2]] == [1, 3]
        assert paths[:2].min() == 0
        assert set(paths[2]) == {-1}
    with pytest.raises(ValueError, match="retention has the leading axes"):
        rp.simulate_coupled(KEY, *urns, 40, 2, retention=retention)


def test_equal_urns_never_part():
    urn = rp.Urn(*PARTNER)
    np.testing.assert_array_equal(*rp.simulate_coupled(KEY, urn, urn, STEPS, CLUSTERS))


@pytest.mark.slow
def test_long_paths_do_not_overflow_and_devices_change_nothing():
    growing, fading = rp.Urn(1, [1.5] * 7, [1, 1, 1], [9, 9, 9]), rp.Urn(0, 0.5, [0] * 3, [0, 1, 1])
    a, b = map(np.asarray, rp.simulate_coupled(KEY, growing, fading, 3000))
    assert all(set(row) == {0, 1, 2} for row in a[:, -200:])
    assert all(set(row) == {1, 2} for row in b[:, -200:])
    mesh = jax.make_mesh((3,), ("x",))
    np.testing.assert_array_equal(
        rp.simulate_coupled(KEY, growing, fading, 3000, mesh=mesh), (a, b)
    )


def test_urns_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="colours"):
        rp.simulate_coupled(KEY, rp.Urn(1, 0, [1, 1]), rp.Urn(1, 0, [1, 1, 1]), 5)
    with pytest.raises(ValueError, match="clusters"):
        rp.simulate_coupled(KEY, rp.Urn([1, 2], 0, [1, 1]), rp.Urn([1, 2, 3], 0, [1, 1]), 5)
