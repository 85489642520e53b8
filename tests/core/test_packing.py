import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies

import rpurn_jax as rp
from rpurn_jax._core.likelihood import Likelihood
from rpurn_jax._core.packing import arrange, pack
from rpurn_jax._core.routes import Task
from rpurn_jax._core.urn import parameters
from tests.reference import looped_log_terms


@hypothesis.given(
    strategies.lists(strategies.lists(strategies.integers(0, 3), min_size=1), min_size=1),
    strategies.booleans(),
)
def test_every_draw_has_a_slot_with_its_step_and_gap(arrays, by_cluster):
    data = rp.Sequences.from_arrays(dict(enumerate(arrays)), range(4))
    packed, order, slots = arrange(data, by_cluster)
    expected = [
        (colour, step, path[:step][::-1].index(colour) + 1 if colour in path[:step] else 0)
        for path in arrays
        for step, colour in enumerate(path)
    ]
    lane, row = np.divmod(slots[np.argsort(order)], len(packed.gaps))
    found = zip(packed.colour[lane], packed.steps[row, lane], packed.gaps[row, lane], strict=True)
    assert list(found) == expected
    assert (packed.gaps >= 0).sum() == len(expected)


def test_one_long_cluster_pads_none_of_the_short_ones():
    lengths = [200_000] + [2] * 50_000
    codes = np.random.default_rng(0).integers(50, size=sum(lengths))
    assert pack(rp.Sequences(codes, lengths, range(50))).gaps.size < 1.4 * len(codes)


def test_data_of_similar_size_share_their_shapes():
    def shapes(seed, length):
        codes = np.random.default_rng(seed).integers(3, size=(10, length))
        return jax.tree.map(np.shape, pack(rp.Sequences.from_arrays(codes), by_cluster=True))

    assert shapes(0, 480) == shapes(1, 500)


def test_beginnings_in_the_lanes_of_the_whole_have_their_own_likelihood(x64, data):
    paths = [x[:n] for x, n in zip(data.to_arrays(), [400, 1, 450, 77], strict=True)]
    own, urn = rp.Sequences.from_arrays(paths, range(3)), rp.Urn(0.6, 0.97, [0.5, 0.3, 0.2])
    expected = looped_log_terms(own, urn.alpha, urn.beta, urn.b0).sum()
    for task in (Task(same_totals=True, in_range=True), Task(inputs=frozenset({"factors"}))):
        ours, whole = Likelihood.of(own, task, whole=data), Likelihood.of(data, task)
        assert jax.tree.map(jax.typeof, ours) == jax.tree.map(jax.typeof, whole)
        assert ours(parameters(urn)) == pytest.approx(expected, rel=1e-12)
