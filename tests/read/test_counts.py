import pandas as pd
import pytest

TABLE = {"x": {"a": 4, "b": 1200}, "y": {"a": 7, "b": 0}}


@pytest.mark.parametrize(
    ("source", "note"),
    [
        ("shop,a,b\nx,4,1200\ny,7,0\n", None),
        (',b,a\ny,0,7.0\nx,"1,200",4\n', None),
        ("Sales\n\nshop;a;b\nx;4;1 200\ny;7;0\n", "Skipped 1 row"),
        ("shop,a,b\nx,4,1200\ny,7,\n", "1 empty count as 0"),
        ("shop,a,b\nx,4,1200\ny,7,0\nz,0,0\n", "no observations: 'z'"),
        ("shop,a,b,Total\nx,4,1200,1204\ny,7,0,7\nTotal,11,1200,1211\n", "Left out 'Total'"),
        ("shop,a,b,n\nx,4,1200,1204\ny,7,0,7\n,11,1200,1211\n", "Left out 'n'"),
        ("category,count,cluster\na,4,x\nb,1200,x\na,7,y\n", None),
        ("shop,item,sold\nx,a,4\nx,b,1200\ny,a,7\n", "Guessed category='item'"),
        ("group,label,n\nx,a,4\nx,b,1200\nx,total,1204\ny,a,7\n", "Left out 'total'"),
        ("group,label,n\nx,a,1\nx,b,1200\nx,a,3\ny,a,7\n", "Added 1 count"),
        (pd.DataFrame(TABLE).T, None),
        (pd.DataFrame(TABLE).T.assign(All=[1204, 7]), "Left out 'All'"),
    ],
    ids=range(13),
)
def test_forms_of_one_table(read_counts, source, note):
    table = read_counts(source)
    assert table.to_dict("index") == TABLE
    assert (table.dtypes == "int64").all()
    assert note in " ".join(table.attrs["notes"]) if note else table.attrs["notes"] == ()


@pytest.mark.parametrize(
    ("source", "options", "expected"),
    [
        ("a,b\n4,7\n", {}, {"all": {"a": 4, "b": 7}}),
        ("a,4\nb,7\n", {}, {"all": {"a": 4, "b": 7}}),
        ({"a": 4, "b": 7}, {}, {"all": {"a": 4, "b": 7}}),
        (pd.Series(list("abb")).value_counts(), {}, {"all": {"b": 2, "a": 1}}),
        ("44,74,48\n", {}, {"all": {"1": 44, "2": 74, "3": 48}}),
        ("stars,count,share\n1,4,0.36\n5,7,0.64\n", {}, {"all": {"1": 4, "5": 7}}),
        ("year,y,n\n2012,4,7\n", {}, {"2012": {"y": 4, "n": 7}}),
        ("film,1,2,3\nx,4,7,9\n", {}, {"x": {"1": 4, "2": 7, "3": 9}}),
        ("k,a,b\n9,4,7\n", {"cluster": "k"}, {"9": {"a": 4, "b": 7}}),
        ("k,a,b\nx,4,7\n", {"category": "k", "count": "b"}, {"all": {"x": 7}}),
        ("a;b\n1.200;7\n", {"decimal": ","}, {"all": {"a": 1200, "b": 7}}),
        ("a,b\n4,7\n", {"categories": list("bca")}, {"all": {"b": 7, "c": 0, "a": 4}}),
    ],
    ids=range(12),
)
def test_layouts(read_counts, source, options, expected):
    table = read_counts(source, **options)
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected).T, check_names=False)


def test_an_unnamed_sum_is_kept_with_a_warning(read_counts):
    table = read_counts("a,b,c\n1,2,3\n")
    assert table.shape == (1, 3)
    assert "'c' equals the sum of the other categories" in table.attrs["notes"][0]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("a,b\n4,-1\n", "whole number"),
        ("a,b\n4,0.5\n", "whole number"),
        ("shop,a,b\nx,4,few\ny,1,lots\n", "Only 'a' holds numbers"),
        ("shop,a,b\nx,4,few\ny,1,2\n", "whole number"),
        ("a,b\n4,1.200\n", "may be 1.2 or 1200"),
        ("a,b,total\n4,7,12\n", "not the sum"),
        ("a,b\n0,0\n", "every count is 0"),
        ("a,b\n", "no counts"),
        ("label\na\nb\n", "Expected a column"),
        ("x,10,20\ny,4,7\n", "--no-header"),
    ],
)
def test_bad_counts(read_counts, source, message):
    with pytest.raises(ValueError, match=message):
        read_counts(source)
