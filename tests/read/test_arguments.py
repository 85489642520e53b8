"""Junk in any argument is refused with a ValueError, or is taken as a label."""

import inspect
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import rpurn_jax as rp

FILE = b"who,t,label\nx,1,a\ny,2,b\n"
CALLS = {
    "read": (rp.read, lambda: {"source": io.BytesIO(FILE), "category": "label", "cluster": "who"}),
    "example_data": (rp.example_data, dict),
    "Sequences": (
        rp.Sequences,
        lambda: {"codes": [0, 1, 1], "lengths": [1, 2], "categories": "ab"},
    ),
    "from_arrays": (rp.Sequences.from_arrays, lambda: {"arrays": [["a"], ["b", "a"]]}),
}
ARGUMENTS = [(name, x) for name in CALLS for x in inspect.signature(CALLS[name][0]).parameters]


class NotAFile:
    read = 3


@pytest.fixture(scope="module")
def junk():
    return [
        *(None, 3, -1, 2.5, np.nan, True, 1j, pd.NA, "junk", b"junk"),
        *(object(), len, list, io.StringIO, NotAFile(), pl.DataFrame, pl.col("a")),
        *([], {}, {1, 2}, [None], [[]], [{}, {}], [[1], [2, 3]], ["a", "b"], {"a": None}),
        *(np.array(3), np.zeros((2, 2)), np.zeros(2, "i4,i4"), jnp.array([[1, 2], [3, 4]])),
        *(pd.DataFrame(), pd.DataFrame({"a": [1, 2]}).to_xarray()),
        jax.random.split(jax.random.key(0)),
    ]


@pytest.mark.parametrize(("name", "argument"), ARGUMENTS)
def test_nothing_but_a_value_error_escapes(read, junk, name, argument):
    function, good = CALLS[name]
    refusals = []
    for value in junk:
        try:
            (read if name == "read" else function)(**good() | {argument: value})
        except ValueError as error:
            refusals.append(error)
    assert refusals
    # A message from NumPy or pandas would not say what to change.
    assert [x for x in refusals if "rpurn_jax" not in raiser(x)] == []


def raiser(error):
    return inspect.getinnerframes(error.__traceback__, 0)[-1].frame.f_globals["__name__"]


@pytest.mark.parametrize(
    ("name", "argument", "value", "message"),
    [
        ("read", "source", NotAFile(), "source does not read as a file"),
        ("read", "source", pl.DataFrame, "source must be a path"),
        ("read", "delimiter", pd.NA, "delimiter.*must be text"),
        ("read", "encoding", 1252, "encoding.*must be text"),
        ("Sequences", "codes", None, "codes must be a flat list"),
        ("Sequences", "lengths", 3, "lengths must be a list"),
        ("Sequences", "lengths", ["1", "2"], "lengths must be a list"),
        ("Sequences", "lengths", [[1], [1, 1]], "lengths cannot be made an array"),
        ("Sequences", "categories", None, "categories must be a list"),
        ("Sequences", "clusters", [[1], [2]], "clusters holds.*cannot be a label"),
        ("Sequences", "notes", None, "notes must be a list"),
        ("Sequences", "ties", pd.NA, "ties cannot be made an array"),
        ("from_arrays", "categories", 2, "categories must be a list"),
        ("from_arrays", "clusters", 2, "clusters must be a list"),
    ],
)
def test_a_wrong_type_is_named_and_is_a_type_error_too(name, argument, value, message):
    function, good = CALLS[name]
    with pytest.raises(ValueError, match=message) as caught:
        function(**good() | {argument: value})
    assert isinstance(caught.value, TypeError)
