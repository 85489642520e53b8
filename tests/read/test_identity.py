"""Which rows are at one time or in one cluster: counters, units, case and bad bytes."""

import pandas as pd
import pytest


def blocks(steps=(1, 2, 3, 4), names=(1, 2, 3)):
    """Return two people's trials, whose labels count up as they were made."""
    trials = [(block, step) for block in names for step in steps]
    rows = [(who, *trial, x) for who in "pq" for x, trial in enumerate(trials)]
    return pd.DataFrame(rows, columns=["who", "block", "trial", "x"])


IN_ORDER = dict.fromkeys("pq", " ".join(map(str, range(12))))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "frame",
    [
        blocks(),
        blocks(
            names=("2024-01-09", "2024-01-10", "2024-02-01"), steps=("9:00", "9:10", "9:20", "9:30")
        ),
        blocks(steps=("trial 1", "trial 2", "trial 9", "trial 10")),
        blocks().assign(trial=lambda x: x["trial"] + x["block"] / 7),
        blocks()
        .assign(trial=lambda x: (x["x"] + 49) % 52 + 1, block=lambda x: x["x"] > 2)
        .astype({"block": int}),
    ],
    ids=["counter", "clock", "words", "seconds into the block", "weeks of two years"],
)
def test_an_order_that_starts_again(read, spell, frame, direction):
    text = frame[::direction].to_csv(index=False)
    notes = " ".join(read(text, "x", "who", "trial").notes)
    assert "'trial' starts again with each 'block'" in notes
    assert "order=['block', 'trial'] (--order 'block,trial')" in notes
    for order in (["block", "trial"], "block, trial"):
        data = read(frame.sample(frac=1, random_state=0).to_csv(index=False), "x", "who", order)
        assert (spell(data), data.times, data.notes) == (IN_ORDER, None, ())


def test_blocks_that_have_no_column_or_no_order(read, spell):
    (note,) = read(blocks().drop(columns="block"), "x", "who", "trial").notes
    assert note.startswith("'trial' starts again, so")
    frame = blocks(names=("warm", "easy", "hard"))
    (note,) = read(frame, "x", "who", "trial").notes
    assert note.endswith("To keep the rows' order, leave out order= (--order).")
    data = read(frame, "x", "who")
    assert (spell(data), data.notes) == (IN_ORDER, ())


def test_a_counter_that_runs_on_through_blocks_out_of_turn_is_just_sorted(read, spell):
    frame = blocks().assign(trial=lambda x: x["x"])
    data = read(frame.sort_values("block", key=lambda x: x % 3, kind="stable"), "x", "who", "trial")
    assert (spell(data), data.notes) == (IN_ORDER, ())


def test_a_name_with_a_comma_is_one_column(read, spell):
    assert spell(read("x;day, local\na;2\nb;1\n", "x", order="day, local")) == {"all": "b a"}


@pytest.mark.parametrize(
    "factors", [(1, 10**3), (10**3, 10**6), (1, 10**9), (10**9, 10**3), (1.0, 1e3)]
)
def test_times_since_1970_in_two_units(read, factors):
    seconds = [1_710_000_000 + 60 * i for i in range(6)]
    frame = pd.DataFrame({"ts": [x * factors[i % 2] for i, x in enumerate(seconds)], "x": range(6)})
    for source in (frame, frame.to_csv(index=False), frame.to_csv(index=False) + "NA,9\n"):
        data = read(source, "x", order="ts")
        assert data.codes.tolist() == list(range(6))
        assert data.times == pytest.approx(seconds, abs=1e-3)
        assert "'ts' mixes" in data.notes[0]


def test_other_numbers_of_two_sizes_are_noted(read):
    assert "two sizes" in read("t,x\n45360,a\n1710000000,b\n45362,c\n", "x", order="t").notes[0]
    assert read("t,x\n0,a\n20000,b\n3000000,c\n1710000000,d\n", "x", order="t").notes == ()


def test_tiny_numbers(read):
    data = read("p,x\n0.5,2\n1e-120,0\n3E-7,1\n2.5e+200,3\n", "x", order="p")
    assert data.codes.tolist() == [0, 1, 2, 3]
    assert read(["0.5", "1e-120", "1.0E-120", "10", "2"]).categories == ("1e-120", "0.5", "2", "10")
    assert read(["12e123", "12e999"]).categories == ("12e123", "12e999")


def test_keys_that_differ_in_case_are_different(read):
    text = "account,x\n7Hq2ZkA,a\n7Hq2Zka,b\n7Hq2ZkA ,a\n"
    assert read(text, "x", "account").lengths.tolist() == [2, 1]
    assert read(text, "x", "account", match_case=False).lengths.tolist() == [3]


def test_other_labels_are_merged_until_case_is_matched(read):
    text = "who,x\nab1,a\nAB1,A\nAb1,a\n"
    assert all("match_case=True (--match-case)" in x for x in read(text, "x", "who").notes)
    data = read(text, "x", "who", match_case=True)
    assert (data.clusters, data.categories, data.notes) == (("AB1", "Ab1", "ab1"), ("A", "a"), ())


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("who,arm,x\nab,old,1\nAB,new,2\n", {"category": "x", "group": "arm"}),
        ("who,t1,t2\nab,1,2\nAB,2,2\n", {"wide": True}),
        ("who,arm,t1,t2\nab,old,1,2\nAB,new,2,2\n", {"wide": True, "group": "arm"}),
        ("who,arm,yes,no\nab,old,1,2\nAB,new,2,2\n", {"group": "arm"}),
    ],
)
def test_an_error_that_follows_from_a_merge_names_it(read, read_counts, text, options):
    reader = read_counts if "yes" in text else read
    with pytest.raises(ValueError, match=r"'AB', 'ab' were merged.*--match-case"):
        reader(text, cluster="who", **options)
    data = reader(text, cluster="who", match_case=True, **options)
    assert tuple(data.index if "yes" in text else data.clusters) == ("AB", "ab")


CUT = "x,remark\nthé,1\nb,café".encode()[:-1] + b"\nb,\xff\xfe\x81\n"


@pytest.mark.parametrize("encoding", [None, "utf-8"])
def test_bad_bytes_matter_only_in_cells_that_are_used(read, spell, encoding):
    data = read(CUT, "x", encoding=encoding)
    assert spell(data) == {"all": "thé b b"}
    assert data.notes[0].startswith("Line 3 is not")
    uses = {"cluster": "remark", "order": "remark", "covariates": "remark", "unique": "remark"}
    for role, name in [*uses.items(), ("where", {"remark": 1})]:
        with pytest.raises(ValueError, match=r"Line 3 is not (UTF-8|valid utf-8)") as caught:
            read(CUT, "x", encoding=encoding, **{role: name})
        assert ("--encoding" in str(caught.value)) == (encoding is None)


def test_a_header_in_another_encoding_is_blamed(read):
    with pytest.raises(ValueError, match=r"no column 'город'.*--encoding"):
        read("город,x\n1,a\n".encode("cp1251"), "город")


@pytest.mark.parametrize(
    ("text", "options", "flag"),
    [
        ("x;y\na;b\n", {"category": "x", "delimiter": ","}, "--delimiter"),
        ("x,y\n" + "a,b\n" * 300 + "a,b,c\n", {"category": "x", "delimiter": ","}, "--delimiter"),
        ("a\nb\n", {"wide": True, "delimiter": ";"}, "--delimiter"),
        ("a>b\nb>a\n", {"wide": True, "separator": ">"}, "--separator"),
        ("x\n" + "\n".join(f"u{i}" for i in range(200)), {"category": "x"}, "--category"),
    ],
    ids=range(5),
)
def test_an_error_does_not_advise_the_option_that_was_given(read, text, options, flag):
    with pytest.raises(ValueError, match=r"[Rr]ow|column|values") as caught:
        read(text, **options)
    assert flag not in str(caught.value)
