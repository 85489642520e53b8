import pandas as pd
import pytest


def table(times, rows=None):
    """Return a file whose labels count up with the times, in a scrambled order."""
    rows = rows or [*range(1, len(times)), 0]
    return "t\tlabel\n" + "".join(f"{times[row]}\t{row}\n" for row in rows)


@pytest.mark.parametrize(
    "times",
    [
        "2|10|100",
        "-1.5|2e0|10",
        "0,5|1,25|10",
        "999|1,000|1,000,000",
        "999,5|1.000,25|1 001",
        "9007199254740992|9007199254740993|90071992547409930000000",
        "trial 2|Trial 10|trial 11",
        "2023Q4|2024-Q1|2024Q2",
        "2024-W9|2024-W10|2025-W1",
        "20231231|20240101|20240201",
        "31122023|01012024|02012024",
        "2024-01-01|2024-01-01 00:00:00.000000001|2024-01-01T09:00",
        "2024-11-03T01:30-04:00|2024-11-03T01:10-0500|2024-11-03T06:20Z",
        "2024-11-03 01:30:00 EDT|2024-11-03 01:10:00 EST|2024-11-03 06:20:00 UTC",
        "2024-01-01T12:00+05:30|2024-01-01T06:45+00|2024-01-01T02:00:00.5-05",
        "2023/12/31|2024/1/9|2024/1/10",
        "2.1.2024|13.1.2024|1.2.2024",
        "1/2/2024|1/13/2024|2/1/2024",
        "30/01/24|31/01/24|01/02/24",
        "2023.12|2024.01|2024.10",
        "31/12/99|1/1/00|2/1/00",
        "1/13/2024 12:05 AM|1/13/2024 9:00 am|1/13/2024 12:00 PM|1/13/2024 1:00 p.m.",
        "Dec 31, 2023|April 1st, 2024|2-Sept-2024",
        "Sun Dec 31 23:00:00 +0000 2023|Mon Jan 01 09:00:00 +0900 2024|Mon Apr 01 00:00:00 Z 2024",
        "Dec 2023|April 2024|2024-05",
        "30/Mar/2024:23:59:10 +0100|31/Mar/2024:00:30:00 +0100|31/Mar/2024:01:45:00 +0200",
        "[30/Mar/2024:23:59:10 +0000]|[01/Apr/2024:08:15:00 +0000]|[01/May/2024:07:00:00 +0000]",
        "30MAR2024:23:59:10|01APR2024:08:15:00.5|01MAY2024:07:00:00",
        "30MAR24:23:59:10|01APR24:08:15:00|01MAY24:07:00:00",
        "2023:12:31 23:00:00|2024:01:09 08:00:00|2024:01:09 10:00:00",
        "2023-12-31:23:00:00|2024-01-09:08:00:00|2024-01-09:10:00:00",
        "20231231T230000Z|20240109T080000Z|20240109T080001Z",
        "2023-12-31_23-00-00|2024-01-09_08-00-00|2024-01-09_08-00-01",
        "2024-01-09 08:00:00:090|2024-01-09 08:00:00:100|2024-01-09 08:00:01:000",
        "2024-10-27 02:30:00 +0200 CEST|2024-10-27 02:10:00 +0100 CET",
        "[Sun Dec 31 23:00:00.5 2023]|[Mon Jan 01 09:00:00.25 2024]",
        "9:59|10:00:00,25|10:00:00,3",
    ],
)
def test_times_sort_by_value(read, times):
    times = times.split("|")
    data = read(table(times), "label", order="t")
    assert data.codes.tolist() == list(range(len(times)))
    assert not data.ties.any()


@pytest.mark.parametrize(
    ("times", "name", "answers"),
    [
        ("01/02/2024|02/01/2024|03/03/2024", "date_order", {"mdy": [0, 1, 2], "dmy": [1, 0, 2]}),
        ("1.250|2|3", "decimal", {".": [0, 1, 2], ",": [1, 2, 0]}),
    ],
)
def test_ambiguous_times_are_refused_until_settled(read, times, name, answers):
    contents = table(times.split("|"))
    with pytest.raises(ValueError, match=f"{name}=.*--{name.replace('_', '-')}"):
        read(contents, "label", order="t")
    for value, codes in answers.items():
        assert read(contents, "label", order="t", **{name: value}).codes.tolist() == codes


def test_a_thousands_separator_far_down_is_noticed(read):
    with pytest.raises(ValueError, match="thousands separator"):
        read(table([*range(1000), "1.000"], range(1001)), "label", order="t")


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("1|soon|3", "'soon' in row 2"),
        ("2024-01-01|2024-01-02|today", "'today' in row 3"),
        ("2024-01-01|2024-02-30|2024-03-01", "'2024-02-30'"),
        ("Monday|Tuesday", "only numbers or only dates"),
        ("13/01/2024|01/14/2024", "day first.*month first"),
        ("2024-02-01|13/01/2024", "swapped"),
        ("2024.9|2024.10|2024.11", "a month in it"),
        ("30.01|31.01|01.02", "a month in it"),
        ("24-01-30|24-01-31|24-02-01", "start with the year"),
        ("1.5|2,5", "same decimal mark"),
        ("2024-01-01 10:00Z|2024-01-01 11:00", "with a time zone"),
        ("2024-01-01 10:00 IST|2024-01-01 11:00 GMT", "unknown or ambiguous"),
    ],
)
def test_unsortable_times_are_refused(read, times, message):
    with pytest.raises(ValueError, match=message):
        read(table(times.split("|")), "label", order="t")


@pytest.mark.parametrize(
    "times",
    [
        pd.Categorical(["mid", "high", "low"], ["low", "mid", "high"], ordered=True),
        pd.Categorical(["9", "10", "8"]),
        pd.PeriodIndex(["2024-02", "2024-03", "2023-12"], freq="M"),
        pd.to_timedelta([2, 30, 1], unit="h"),
        pd.to_datetime([2, 30, 1], unit="h", utc=True),
        pd.array([1.125, 2, 1], object),
    ],
    ids=range(6),
)
def test_typed_times(read, times):
    frame = pd.DataFrame({"t": times, "label": [1, 2, 0]})
    assert read(frame, "label", order="t").codes.tolist() == [0, 1, 2]


def test_ties_keep_the_order_of_the_rows(read, spell):
    data = read("w,t,x\np,2,b\nq,2,e\np,2,a\np,1,d\np,3,c\n", "x", "w", "t")
    assert spell(data) == {"p": "d b a c", "q": "e"}
    assert data.ties.tolist() == [False, False, True, False, False]
    assert data.notes[0].startswith("20% of observations have the same 't'")


def test_newest_first_is_read_from_the_bottom(read):
    data = read(table([1, 2, 2, 3], [3, 2, 1, 0]), "label", order="t")
    assert data.codes.tolist() == [0, 1, 2, 3]
    assert "newest first" in data.notes[0]


def test_reverse(read, spell):
    data = read("w,x\np,a\nq,b\np,c\nq,d\n", "x", "w", reverse=True)
    assert (spell(data), data.ties) == ({"p": "c a", "q": "d b"}, None)
    assert read(table([1, 1], [1, 0]), "label", order="t", reverse=True).codes.tolist() == [0, 1]


def test_an_unused_column_that_shows_disorder_is_noted(read):
    contents = "sent,x\n2024-01-03,a\n2024-01-02,b\n2024-01-01,c\n"
    data = read(contents, "x")
    assert data.codes.tolist() == [0, 1, 2]
    assert "order='sent' (--order sent)" in data.notes[0]
    assert read(contents, "x", reverse=True).notes == ()
