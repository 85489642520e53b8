"""Joining rare categories."""

import numpy as np
import pandas as pd
import pytest

from rpurn_jax._data.labels import check_same_rest

SONGS = list("dadbdbcdbe")


def tally(data):
    return list(zip(data.categories, data.counts.sum(axis=0).tolist(), strict=True))


def test_the_commonest_are_kept_in_their_order(read, spell):
    data = read(SONGS, max_categories=3)
    assert tally(data) == [("b", 3), ("d", 4), ("(other)", 3)]
    assert spell(data)["all"] == "d (other) d b d b (other) d b (other)"
    assert "3 categories, with 30% of the observations: 'a', 'c', 'e'" in data.notes[0]
    assert read(SONGS[::-1], max_categories=4).categories == ("a", "b", "d", "(other)")
    whole = read(SONGS, max_categories=5)
    assert (whole.categories, whole.notes) == (tuple("abcde"), ())


def test_the_label_of_the_rest_is_no_real_one(read):
    data = read(["(Other)", "(Other)", "(other 2)", "a"], max_categories=2)
    assert tally(data) == [("(Other)", 2), ("(other 3)", 2)]


@pytest.mark.parametrize(
    ("categories", "most", "expected"),
    [
        ("e d c b a", 3, [("d", 4), ("b", 3), ("(other)", 3)]),
        ("e A z", 9, [("e", 1), ("A", 1), ("z", 0), ("(other)", 8)]),
        ("a z (other)", 3, [("a", 1), ("z", 0), ("(other)", 9)]),
    ],
)
def test_with_categories(read, read_counts, categories, most, expected):
    options = {"categories": categories.split(), "max_categories": most}
    assert tally(read(SONGS, **options)) == expected
    counts = pd.Series(SONGS, name="song").value_counts().to_csv()
    assert list(read_counts(counts, **options).sum().items()) == expected


def test_ordered_levels_keep_their_order(read):
    column = pd.Categorical(SONGS, [*"zedcba"], ordered=True)
    assert tally(read(column, max_categories=3)) == [("d", 4), ("b", 3), ("(other)", 3)]


@pytest.mark.parametrize("total", ["Total", "All"])
def test_the_margins_of_counts_are_not_categories(read_counts, total):
    text = f"shop,z,y,x,w,{total}\nn,1,9,2,7,19\ns,2,5,1,9,17\n{total},3,14,3,16,36\n"
    table = read_counts(text, max_categories=3)
    assert table.to_dict("list") == {"y": [9, 5], "w": [7, 9], "(other)": [3, 3]}


def test_data_past_the_limits_becomes_readable(read, read_counts):
    songs = np.r_[np.arange(12_000), [5, 5, 7]]
    frame = pd.DataFrame({"user": np.arange(len(songs)), "song": songs, "n": 1})
    text, expected = frame.to_csv(index=False), [("5", 3), ("7", 2), ("(other)", 11_998)]
    for reader, options in ((read, {}), (read_counts, {"count": "n"})):
        with pytest.raises(ValueError, match=r"past the limit.*--max-categories"):
            reader(text, category="song", cluster="user", **options)
    assert tally(read(text, "song", "user", max_categories=3)) == expected
    table = read_counts(text, category="song", cluster="user", count="n", max_categories=3)
    assert list(table.sum().items()) == expected


@pytest.mark.parametrize("most", [1, 0, 2.5, True, 10_001])
def test_bad_numbers(read, most):
    with pytest.raises(ValueError, match="from 2 to 10,000"):
        read(SONGS, max_categories=most)


def test_periods_must_be_joined_alike(read):
    now, other = read(SONGS, max_categories=3), list("aaaccbde")
    with pytest.raises(ValueError, match="does not stand for the same categories"):
        check_same_rest("earlier", now.categories, read(other, max_categories=3).categories)
    alike = read(other, categories=now.categories, max_categories=3)
    assert tally(alike) == [("b", 1), ("d", 1), ("(other)", 6)]
    check_same_rest("earlier", now.categories, alike.categories)
