import copy

import numpy as np
import pandas as pd
import polars
import pytest

import rpurn_jax as rp

COLUMNS = "y", "shop", "day"


def test_covariates_follow_their_observations(read):
    text = (
        "Shop,Day,y,Price,Brand\nb,2,no,1.250,x\na,2,no,NA,Y\n,,,,\na,3,,7,x\n"
        "b,1,yes,-2e1,y \na,1,yes,3,\na,4,no,,y\n"
    )
    data = read(text, *COLUMNS, covariates=["price", "brand", "day"])
    expected = {
        "price": [3, np.nan, np.nan, -20, 1.25],
        "brand": pd.Categorical([None, "y", "y", "y", "x"]),
        "day": [1.0, 2, 4, 1, 2],
    }
    pd.testing.assert_frame_equal(data.covariates, pd.DataFrame(expected))
    pd.testing.assert_frame_equal(copy.deepcopy(data).covariates, data.covariates)
    assert read(text, *COLUMNS).covariates is None


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,5", "2"], {}, [1.5, 2]),
        (["1.250", "2"], {"decimal": ","}, [1250, 2]),
        (["1970-01-03", "1970-01-01"], {}, [2, 0]),
        (["1970-01-02 06:00", "1970-01-01 12:00"], {}, [1.25, 0.5]),
        (["02/01/1970", "01/01/1970"], {"date_order": "dmy"}, [1, 0]),
        (["Jan 3, 1970", "Jan 1, 1970"], {}, [2, 0]),
    ],
)
def test_numbers_and_dates_in_any_spelling(read, cells, options, expected):
    data = read("y;x\na;{}\nb;{}\n".format(*cells), "y", covariates="x", **options)
    assert data.covariates["x"].tolist() == expected
    assert any("days since 1970" in note for note in data.notes) == ("1970" in cells[0])


@pytest.mark.parametrize("frame", [pd.DataFrame, polars.DataFrame])
def test_a_frame_keeps_its_numbers_flags_and_dates(read, frame):
    when = np.array(["1970-01-02", "1970-01-04"], "M8[ms]")
    source = frame({"y": ["a", "b"], "n": [1, 2], "flag": [True, False], "when": when})
    found = read(source, "y", covariates=["n", "flag", "when"]).covariates
    assert found.to_numpy().tolist() == [[1, 1, 1], [2, 0, 3]]


@pytest.mark.parametrize("cells", [("$1.5", "$2"), ("(0.75)", "3"), ("4+", "3"), ("3 kg", "4 kg")])
def test_near_numbers_become_levels_with_a_note(read, cells):
    (note,) = read("y,x\na,{}\nb,{}\n".format(*cells), "y", covariates=["x"]).notes
    assert f"'x' was read as 2 levels, since {cells[0]!r}" in note


def test_a_covariate_is_not_guessed_to_be_the_category(read):
    data = read("mood,hour\nup,1\ndown,1\nup,2\nup,2\n", covariates=["hour"])
    assert (data.categories, data.clusters) == (("down", "up"), ("all",))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y,x\na,1\nb,2\n", {"covariates": ["z"]}, "no column 'z'"),
        ("y,x\na,1\nb,2\n", {"covariates": ["y"]}, "'y' holds the categories"),
        ("y,x\na,1\nb,2\n", {"steps": "y:x", "category": None}, "'x' is among steps"),
        ("y;x\na;1.250\nb;2\n", {}, "'x', '1.250' can be read in two ways.*decimal"),
        ("y,x\na,01/02/2024\nb,01/03/2024\n", {}, "'x'.*date_order"),
        ("y,x\nb,1o\n" + "".join(f"a,{n}\n" for n in range(20)), {}, "'x' holds numbers.*'1o'"),
    ],
)
def test_trouble_names_the_column(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **{"category": "y", "covariates": ["x"], **options})


def test_covariates_given_as_arrays_go_by_position():
    given = {"x": pd.Series([1, 2, 3], [7, 8, 0]), "kind": ["b", "a", None]}
    found = rp.Sequences.from_arrays([[0, 1], [1]], covariates=given).covariates
    assert (found["x"].tolist(), found["kind"].cat.codes.tolist()) == ([1, 2, 3], [1, 0, -1])
    with pytest.raises(ValueError, match="each of the 2 observations, got 3"):
        rp.Sequences.from_arrays([0, 1], covariates=given)
    with pytest.raises(ValueError, match="'z' has 1 of 3 rows"):
        rp.Sequences.from_arrays([0, 1, 1], covariates=given | {"z": [1]})


def test_numbers_that_were_made_categorical_stay_levels(read):
    frame = pd.DataFrame({"y": list("abab"), "depot": pd.Categorical([10, 2, 2, None])})
    found = read(frame, "y", covariates=["depot"]).covariates["depot"]
    assert (found.cat.categories.tolist(), found.cat.codes.tolist()) == (["2", "10"], [1, 0, 0, -1])
    # The reader itself keeps the column of clusters as a categorical.
    data = read("y,year\na,2001\nb,2002\n", "y", "year", covariates=["year"])
    assert data.covariates["year"].tolist() == [2001, 2002]
