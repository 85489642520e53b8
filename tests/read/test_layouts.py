"""Headers, guessed columns and wide tables."""

import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize(
    ("contents", "labels", "note"),
    [
        ("a\nb\na\n", "a b a", None),
        ("label\na\nb\n", "a b", None),
        ("weather\nwet\nwet\ndry\n", "wet wet dry", "read as a header"),
        ("Rain in May\n\nweather\nwet\nwet\nwet\n", "wet wet wet", "Skipped 1 row"),
        ("stars\n5\n4\n", "5 4", "read as a header"),
        ("3\n5\n5\n", "3 5 5", "read as data"),
        ("on time\nlate, very\non time\n", "on time late, very on time", None),
        ("c\n" + "a\n" * 300 + "c\n", "c " + "a " * 300 + "c", None),
    ],
    ids=range(8),
)
def test_one_label_on_each_line(read, spell, contents, labels, note):
    data = read(contents)
    assert spell(data) == {"all": labels}
    assert note in " ".join(data.notes) if note else data.notes == ()


def test_header_settles_the_first_row(read, spell):
    assert spell(read("c\na\na\n", header=False)) == {"all": "c a a"}
    assert spell(read("a\na\nb\n", header=True)) == {"all": "a b"}


def test_columns_without_a_header_are_numbered(read, spell):
    assert spell(read("x,1,b\nx,3,a\nx,2,c\n", "3", "1", "2")) == {"x": "b c a"}


@pytest.mark.parametrize(
    "contents",
    [
        "cluster,step,category\n01,2,b\n2,1,a\n01,1,a\n2,2,a\n",
        "Exported,by,us\n\nfarm,seen,sky\n01,2024-01-01,a\n01,2024-01-02,b\n"
        "2,2024-01-01,a\n2,2024-01-02,a\n",
        ",farm,sky\n0,01,a\n1,01,b\n2,2,a\n3,2,a\n",
    ],
    ids=range(3),
)
def test_obvious_columns_are_guessed_aloud(read, spell, contents):
    data = read(contents)
    assert spell(data) == {"01": "a b", "2": "a a"}
    assert any(note.startswith("Guessed category=") for note in data.notes)


def test_nothing_is_guessed_once_the_category_is_named(read):
    assert read("cluster,category\nx,a\ny,b\n", "category").clusters == ("all",)


def test_columns_that_are_not_obvious_are_asked_for(read):
    with pytest.raises(ValueError, match=r"--category.*'sky', 'sea'.*--wide"):
        read("sky,sea\na,x\nb,y\na,x\n")


@pytest.mark.parametrize(
    ("source", "options", "clusters"),
    [
        ("a,b,a\nb,a\n", {}, "12"),
        ("a,b,a\n\nb,a,\n", {}, "12"),
        ("a b a\nb a\n", {"delimiter": " "}, "12"),
        ("a,b,a\na,b\n", {"reverse": True}, "12"),
        ("t1,t2,t3\na,b,a\nb,a,\n", {}, "12"),
        ("x,a,b,a\ny,b,a\n", {}, "xy"),
        ("x,a,b,a\ny,b,a\n", {"cluster": "1", "header": False}, "xy"),
        ("A title\n\nname;mon;tue;wed\nx;a;b;a\ny;b;a;\n", {}, "xy"),
        (",who,age,t1,t2,t3\n0,x,30,a,b,a\n1,y,40,b,a,\n", {}, "xy"),
        ("t1,t10,t2,who\na,a,b,x\nb,,a,y\n", {"cluster": "who"}, "xy"),
        ("id,30 Jan 2024,31 Jan 2024,1 Feb 2024\nx,a,b,a\ny,b,a\nz\n", {}, "xy"),
        ('["a","b","a"]\n["b","a"]\n', {}, "12"),
        ([["a", "b", "a"], ["b", "a"]], {}, "12"),
        (pd.DataFrame([["a", "b", "a"], ["b", "a", None]], index=["x", "y"]), {}, "xy"),
    ],
    ids=range(14),
)
def test_wide_tables(read, spell, source, options, clusters):
    expected = dict(zip(clusters, ["a b a", "b a"], strict=True))
    assert spell(read(source, wide=True, **options)) == expected


def test_a_wide_table_of_numbers(read, spell):
    data = read("id,1,2,3\n1,2,3,1\n2,1,,3\n", wide=True)
    assert spell(data) == {"1": "2 3 1", "2": "1 3"}
    assert "1 empty cell in 6" in data.notes[-1]
    codes = np.random.default_rng(0).integers(3, size=(12, 5))
    np.testing.assert_array_equal(read(codes, wide=True).to_arrays(), codes)


def test_the_names_of_clusters_do_not_count_as_categories(read):
    contents = "".join(f"user{i},a,b\n" for i in range(10_001))
    assert read(contents, wide=True).counts.shape == (10_001, 2)


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("a,b\n", {"category": "a"}, "leave out category"),
        ("a b\nb a\n", {}, "--delimiter"),
        ("who,t1,t2\nx,a,b\nX,b,a\n", {"cluster": "who"}, "each cluster has one row"),
        ("who,t1,t2\nx,a,b\n", {"cluster": "id"}, "The columns are 'who', 't1', 't2'"),
    ],
)
def test_bad_wide_tables(read, contents, options, message):
    with pytest.raises(ValueError, match=message):
        read(contents, wide=True, **options)
