import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from rpurn_jax import Sequences
from rpurn_jax._data.sequences import as_sequences
from rpurn_jax._data.table import to_table


def test_from_arrays():
    data = Sequences.from_arrays([["b", "a", "b"], ["c", "a"]])
    assert (data.categories, data.clusters) == (("a", "b", "c"), (0, 1))
    assert data.counts.tolist() == [[1, 2, 0], [1, 0, 1]]
    assert [codes.tolist() for codes in data.to_arrays()] == [[1, 0, 1], [2, 0]]
    assert data.codes.dtype == np.int8
    assert repr(data) == "Sequences(observations=5, clusters=2, categories=['a', 'b', 'c'])"


@pytest.mark.parametrize(
    ("arrays", "categories", "clusters"),
    [
        (["b", "a"], ("a", "b"), (0,)),
        ({"x": [10, 9], "y": ["a"]}, (9, 10, "a"), ("x", "y")),
        (np.array([[3, 1], [1, 1]]), (1, 3), (0, 1)),
        (jnp.array([3, 1]), (1, 3), (0,)),
        ([np.array([1]), np.array(["a"])], (1, "a"), (0, 1)),
        (pd.Series(["b", "a"], dtype="category"), ("a", "b"), (0,)),
    ],
    ids=range(6),
)
def test_labels_keep_their_types(arrays, categories, clusters):
    data = Sequences.from_arrays(arrays)
    assert (data.categories, data.clusters) == (categories, clusters)
    assert list(map(type, data.categories)) == list(map(type, categories))


def test_given_categories_keep_their_order():
    data = Sequences.from_arrays([["a", "c"]], ["c", "b", "a"], clusters=["x"])
    assert (data.codes.tolist(), data.counts.tolist()) == ([2, 0], [[1, 0, 1]])


@pytest.mark.parametrize("k", [127, 128, 129])
def test_codes_do_not_wrap_round(k):
    data = Sequences.from_arrays([range(k), range(k)])
    assert data.codes.tolist() == 2 * list(range(k))
    assert (data.counts == 1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "no observations"),
        (([["a"], []],), "Cluster 1 is empty"),
        (([["a", None]],), "1 missing"),
        (([["a"], "b"],), "single labels"),
        (([["a", "b"]], ["a"]), "not among categories"),
        (([["a"]], ["a", "a"]), "distinct"),
        (("data.csv",), "use read"),
        ((np.zeros((2, 2, 2)),), "shape"),
        ((np.arange(10_001),), "past the limit"),
    ],
    ids=range(9),
)
def test_bad_arrays(arguments, message):
    with pytest.raises(ValueError, match=message):
        Sequences.from_arrays(*arguments)


def test_it_is_immutable_and_owns_its_arrays():
    codes = np.array([0, 1], np.int8)
    data = Sequences(codes, [2], "ab", ties=[False, True])
    codes[0] = 1
    assert data.codes.tolist() == [0, 1]
    assert not any(x.flags.writeable for x in (data.codes, data.lengths, data.counts, data.ties))
    with pytest.raises(AttributeError):
        data.categories = ()


def test_ties_mark_every_observation():
    with pytest.raises(ValueError, match="ties must mark each of the 2 codes"):
        Sequences([0, 1], [2], "ab", ties=[False])


def test_it_is_a_constant_under_jit():
    data = Sequences.from_arrays([["a", "b", "b"]])
    assert jax.jit(lambda data: jnp.asarray(data.counts))(data).tolist() == [[1, 2]]


def test_codes_keep_their_meaning():
    assert as_sequences([[0, 2], [2]]).counts.tolist() == [[1, 0, 1], [0, 0, 1]]
    assert as_sequences({7: [0, 1], 3: [1, 1, 1]}).counts.tolist() == [[1, 1], [0, 3]]


@pytest.mark.parametrize("data", [[0, -1], [0.5, 1.0], ["a"], [0, 10**6], [], "data.csv"])
def test_bad_codes(data):
    with pytest.raises(ValueError, match="data"):
        as_sequences(data)


@pytest.mark.parametrize("arrays", [{"a", "b"}, [{"a", "b"}, ["a"]], [[{}, "a"]]])
def test_what_has_no_order_or_is_no_label_is_refused(arrays):
    with pytest.raises(ValueError, match="label"):
        Sequences.from_arrays(arrays)


def test_complex_counts_are_refused():
    with pytest.raises(ValueError, match=r"counts must be numbers.*complex"):
        to_table("counts", np.array([1, 2j]))


def test_a_copy_is_frozen_too():
    data = pickle.loads(pickle.dumps(Sequences.from_arrays({"x": ["a", "b"]})))
    assert (data.clusters, data.codes.tolist(), data.codes.flags.writeable) == (
        ("x",),
        [0, 1],
        False,
    )
