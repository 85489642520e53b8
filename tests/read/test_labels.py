import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize(
    ("cells", "categories"),
    [
        ("b NA None null", ("NA", "None", "b", "null")),
        ("01 1 002", ("01", "1", "002")),
        ("1 1.0 1e1 2.50 -0.0 -3", ("-3", "0", "1", "2.5", "10")),
        ("10 9 NA 9.0", ("9", "10", "NA")),
        ("10 9 1.0 x", ("1.0", "10", "9", "x")),
        ("9007199254740993 9007199254740992.0", ("9007199254740992", "9007199254740993")),
        ("[0-5) [5-9]", ("[0-5)", "[5-9]")),
    ],
)
def test_labels_are_text(read, cells, categories):
    assert read("\n".join(cells.split()), header=False).categories == categories


def test_decimal_commas_in_labels(read):
    assert read("x;y\n1,50;a\n1,0;a\n10;a\n", "x").categories == ("1", "1.5", "10")
    assert read('x,y\n"1,50",a\n"1,5",a\n', "x").categories == ("1,5", "1,50")


@pytest.mark.parametrize(
    "column",
    [
        np.array([0.1, 2, np.nan], np.float32),
        pd.array([1, None, 2**60 + 1], "Int64"),
        pd.to_datetime(["2024-01-02", None, "2024-01-01"]),
        [True, 1, None],
    ],
    ids=range(4),
)
def test_a_frame_gives_the_labels_of_its_file(read, spell, column):
    frame = pd.DataFrame({"x": column, "y": "filled"})
    assert spell(read(frame, "x")) == spell(read(frame.to_csv(), "x"))


def test_spellings_merge_into_the_commonest(read, spell):
    data = read(["YES", "Yes", " Yes ", "no"])
    assert spell(data) == {"all": "Yes Yes Yes no"}
    assert "' Yes ', 'YES' into 'Yes'" in data.notes[0]


@pytest.mark.parametrize("label", ["NA", "a.", "a\x1b[0m"])
def test_doubtful_labels_are_kept_and_noted(read, label):
    data = read(["a", label])
    assert label in data.categories
    assert repr(label) in data.notes[0]


def test_given_categories(read):
    data = read(["LOW", "high", "low"], categories=["low", "mid", "high"])
    assert (data.categories, data.counts.tolist()) == (("low", "mid", "high"), [[2, 0, 1]])
    assert read([1.0, 3.0], categories=[3, 2, 1]).codes.tolist() == [2, 0]
    for pair in (["a", "A"], ["1.1", "1.10"]):
        assert read(pair, categories=pair).codes.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("categories", "message"),
    [(["a"], "holds 'b', not among"), (["a", "b", "a"], "distinct"), ("ab", "a list")],
)
def test_bad_categories(read, categories, message):
    with pytest.raises(ValueError, match=message):
        read(["a", "b"], categories=categories)


GAPS = "who,t,label\nx,1,a\nx,2, \n,3,c\nx,NA,d\nx,5,b\n"


def test_empty_cells_are_dropped_and_counted(read, spell):
    data = read(GAPS, "label", "who", "t")
    assert (spell(data), data.categories) == ({"x": "a b"}, ("a", "b"))
    for note, name, row in zip(data.notes, ("label", "who", "t"), (3, 4, 5), strict=True):
        assert note.startswith(f"{name!r} has 1 empty cell")
        assert f"row {row}" in note


def test_empty_cells_may_be_kept_or_refused(read, spell):
    assert spell(read(GAPS, "label", "who", "t", missing="keep")) == {"x": "a (empty) b"}
    assert spell(read("a\n\nb\na\n\n\n", missing="keep")) == {"all": "a (empty) b a"}
    with pytest.raises(ValueError, match=r"1 empty cell.*--missing drop"):
        read(GAPS, "label", missing="refuse")


def test_merged_cells_are_refused(read):
    with pytest.raises(ValueError, match="Fill the names down"):
        read("who,label\nx,a\n,b\n,a\ny,a\n,b\n", "label", "who")
