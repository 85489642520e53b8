import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rpurn_jax as rp

ARRAYS = {"2012": ["a", "b"], "2013": ["b", "b"]}


@pytest.mark.parametrize(
    "groups",
    [
        [5, 3],
        np.array([5, 3]),
        jnp.array([5, 3]),
        pd.Series([5, 3]),
        pd.Categorical([5, 3]),
        {"2013": 3, "2012": np.int8(5)},
        {2013: 3, 2012: 5, 2014: None},
        pd.Series([3, 5], [2013, 2012]),
        pd.Series([3, 5, 3], ["2013", "2012", "2013"]),
        pd.Series([3, 5], [2013, 2012]).to_xarray(),
    ],
)
def test_groups_are_plain_labels_in_the_clusters_order(groups):
    data = rp.Sequences.from_arrays(ARRAYS, groups=groups)
    assert data.groups == (5, 3)
    assert {type(label) for label in data.groups} == {int}


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["A"], r"1 label for 2 clusters\.$"),
        (list("AABB"), "not for each observation"),
        ({2012: "A"}, "lacks '2013'"),
        ({}, "is empty"),
        (["A", None], "missing label.*'2013'"),
        ({2012: np.nan, 2013: pd.NA}, "missing label.*'2012', '2013'"),
        ("AB", r"read\(\.\.\., group='AB'\)"),
        ([["A"], ["B"]], "cannot be a label"),
        ({"A", "B"}, "got set"),
        (pd.DataFrame({"user": [2012, 2013], "arm": ["A", "B"]}), "got DataFrame"),
        (pd.Series(list("ABC"), [2012, 2013, 2012]), "'2012' in both 'A' and 'C'"),
    ],
)
def test_bad_groups_are_explained(groups, message):
    with pytest.raises(ValueError, match=message):
        rp.Sequences.from_arrays(ARRAYS, groups=groups)


@pytest.mark.parametrize("groups", [None, ("B", ("A", 1))])
def test_copies_keep_groups(groups):
    data = rp.Sequences([0, 1, 1], [1, 2], "ab", groups=groups)
    for other in (data, copy.copy(data), copy.deepcopy(data), pickle.loads(pickle.dumps(data))):
        assert other.groups == groups
    assert ("groups=2" in repr(data)) == (groups is not None)
