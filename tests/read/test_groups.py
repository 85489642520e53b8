"""Groups read from a column, in each layout."""

import pandas as pd
import pytest

ARMS = {"u1": "A", "u2": "B", "u3": "B"}
TWO_GROUPS = "Cluster '1' is in two groups.*'A' and 'B'.*numbered anew.*distinct names"


def arms(data):
    return dict(zip(data.clusters, data.groups, strict=True))


def long(rows):
    return "user,arm,outcome\n" + rows.replace(" ", "\n")


@pytest.fixture
def counts(read_counts):
    return lambda text, **options: read_counts(text.replace(" ", "\n"), **options)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ("u3,B,x u1,A,x u2,B,y u1,A,y", None),
        ("u1,A,x u2,B,y u2,B,y u3,b,x", "'b' into 'B'"),
        ("u1,A,x u1,,y u2,,y u2,B,y u3,B,x", "only some rows of 2 clusters"),
        ("U1,A, u1,,y u2,B,y u3,B,x", "only some rows of 1 cluster"),
        ("u1,A,x u2,B,y u3,B,x u4,,x u4,,z", "no group for 1 cluster of 4 ('u4')"),
        ("u1,A,x ,A,y ,B,y u2,B,y u3,B,x", "'user' has 2 empty cells"),
        ("u1,A,x ,, user,arm,outcome u2,B,y u3,B,x", "1 repeated header"),
    ],
)
def test_long_tables(read, rows, note):
    data = read(long(rows), "outcome", "user", group="ARM")
    assert (arms(data), data.categories) == (ARMS, ("x", "y"))
    assert note in " ".join(data.notes) if note else not data.notes


def test_groups_are_cleaned_as_clusters_are(read):
    frame = pd.DataFrame({"user": [1, 1, 2], "arm": [1.0, None, 0.0], "outcome": list("xyx")})
    assert read(frame, group="arm").groups == ("1", "0")
    # This name would otherwise have the column parsed as numbers.
    text = "user,period,outcome\n1,01,x\n2,02,y\n"
    assert read(text, group="period").groups == ("01", "02")
    assert "'NA' was kept" in read(long("1,A,x 2,NA,y"), "outcome", "user", group="arm").notes[0]


def test_missing_applies_only_to_clusters_with_no_group(read):
    assert read(long("1,A,x 1,,y"), group="arm", missing="refuse").counts.sum() == 2
    text = long("u1,A,x u2,B,y u3,B,x u4,,x")
    assert arms(read(text, group="arm", missing="keep")) == ARMS
    with pytest.raises(ValueError, match=r"no group for 1 cluster.*Fill them in"):
        read(text, group="arm", missing="refuse")


def test_a_group_is_never_guessed(read, counts):
    data = read("group,outcome\nA,x\nA,y\nB,x\n")
    assert (data.clusters, data.groups) == (("A", "B"), None)
    assert arms(read("group,user,outcome\nA,u1,x\nB,u2,y\nB,u3,x\n", group="group")) == ARMS
    assert counts("group,x,y A,1,2 B,3,4").attrs["groups"] is None


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (long("1,A,x 2,A,x 1,B,y"), {}, TWO_GROUPS),
        (long("1,A, 1,B,y"), {}, TWO_GROUPS),
        (long("1,,x 2,,y"), {}, "every cell of 'arm' is empty"),
        (long("1,A,x 2,,y 3,B,x 4,,y"), {}, "merged cells"),
        (long("1,A,x 2,B,y"), {"cluster": "arm"}, "different columns"),
        (long("1,A,x 2,B,y"), {"category": "outcome"}, "needs cluster="),
        (long("1,A,x 2,B,y"), {"group": ["A", "B"]}, "must name one column"),
        ("group,outcome\nA,x\nA,y\nB,x\n", {"group": "group"}, "needs cluster="),
        ("user,outcome\n1,x\n1,y\n", {}, "no column 'arm' for group="),
        ("id,arm,t1,t2\n1,A,x,y\n1,B,y,y\n", {"wide": True, "cluster": "id"}, TWO_GROUPS),
        ("id,arm,t1,t2\n1,A,x,y\n1,A,y,y\n", {"wide": True, "cluster": "id"}, "has one row"),
        ("id,t1,t2,arm\n1,x,y,\n2,y,y,\n", {"wide": True}, "every cell of 'arm' is empty"),
        ("t1,arm\n,A\n,B\n", {"wide": True}, "no observations"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **{"group": "arm", **options})


@pytest.mark.parametrize(
    ("text", "group", "clusters"),
    [
        ("user,arm,t1,t2 u1,A,x,y u2,B,y u3,B,x,x", "arm", "u1 u2 u3"),
        ("group,user,mon,tue A,u1,x,y B,u2,y B,u3,x,x", "group", "u1 u2 u3"),
        ("user,t1,t2,t3 u3,x,x,B u1,x,y,A u2,y,,B u4,x,x,", "t3", "u1 u2 u3"),
        ("arm,t1,t2 A,x,y B,y B,x,x", "arm", "1 2 3"),
        ("arm,id,t1,t2 A,7,x,y B,7,y B,8,x,x", "arm", "1 2 3"),
        ("A,x,y B,y B,x,x", 1, "1 2 3"),
    ],
)
def test_wide_tables(read, spell, text, group, clusters):
    header = False if group == 1 else None
    data = read(text.replace(" ", "\n"), wide=True, group=group, header=header)
    assert spell(data) == dict(zip(clusters.split(), ["x y", "y", "x x"], strict=True))
    assert data.groups == ("A", "B", "B")


def test_names_that_start_anew_do_not_pass_for_observations(read):
    rows = "\nA,1,x,y\nA,2,y,y\nB,1,x,x\n"
    data = read("arm,shop,early,late" + rows, wide=True, group="arm")
    assert "If it names the clusters, pass cluster='shop'" in data.notes[0]
    assert read("arm,shop,mon,tue" + rows, wide=True, group="arm").categories == ("x", "y")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("shop,arm,x,y s2,B,3,4 s1,A,1,2 s3,B,5,9", None),
        ("arm,shop,x,y A,s1,1,2 B,s2,3,4 B,s3,5,9", None),
        ("x,y,arm,shop 1,2,A,s1 3,4,B,s2 5,9,B,s3", "Guessed cluster='shop'"),
        ("arm,x,y A,1,2 B,3,4 B,5,9", "Every column"),
        ("arm,x,y A,1,2 B,3,4 B,5,9 Total,9,15", "Left out 'Total'"),
        ("arm,shop,x,y A,s1,1,2 B,s2,3,4 B,s3,5,9 Total,,9,15", "Left out 'Total'"),
        ("shop,arm,x,y s1,A,1,2 s2,B,3,4 s3,B,5,9 Total,,9,15", "Left out 'Total'"),
        ("arm,shop,x,y A,s1,1,2 A,Total,1,2 B,s2,3,4 B,s3,5,9 B,Total,8,13", "Left out 'Total'"),
        ("shop,arm,x,y s0,C,0,0 s1,A,1,2 s2,B,3,4 s3,B,5,9", "no observations: 's0'"),
        ("shop,arm,x,y s0,,7,7 s1,A,1,2 s2,B,3,4 s3,B,5,9", "no group for 1 cluster"),
        (
            "shop,arm,label,n s1,A,x,1 s1,,y,2 s2,B,x,3 s2,B,y,4 s3,B,x,5 s3,B,y,9",
            "only some rows of 1 cluster",
        ),
    ],
)
def test_counts(counts, text, note):
    table = counts(text, group="arm")
    assert table.to_numpy().tolist() == [[1, 2], [3, 4], [5, 9]]
    assert table.attrs["groups"] == ("A", "B", "B")
    assert note in " ".join(table.attrs["notes"]) if note else not table.attrs["notes"]


def test_numbered_groups_are_not_counts(counts):
    table = counts("shop,arm,x,y s1,0,1,2 s2,1,3,4", group="arm")
    assert (list(table.columns), table.attrs["groups"]) == (["x", "y"], ("0", "1"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,arm,x,y 1,A,1,2 1,B,3,4", TWO_GROUPS),
        ("user,arm,label,n 1,A,x,1 1,B,x,2", TWO_GROUPS),
        ("arm,label,n A,x,1 A,y,2 B,x,3", "needs cluster="),
        ("arm,x,y,remark A,1,2,ok B,3,4,ok", "'remark' has 'ok'"),
        ("shop,x,y s1,1,2", "no column 'arm'"),
    ],
)
def test_refused_counts(counts, text, message):
    with pytest.raises(ValueError, match=message):
        counts(text, group="arm")
