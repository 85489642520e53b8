"""Rows that stand for spells, or for their starts and stops."""

import numpy as np
import pandas as pd
import pytest

LOG = """\
fox,time,act,status
x,0.0,dig,START
x,1.0,sniff,START
x,2.0,dig,STOP
x,2.5,bark,POINT
x,3.0,sniff,STOP
y,0.5,dig,START
y,3.5,dig,STOP
"""


@pytest.mark.parametrize(
    "words", [("START", "STOP"), ("begin", "end"), ("start", "complete"), ("on", "off")]
)
def test_a_spell_counts_once_at_its_start(read, spell, words):
    text = LOG.replace("START", words[0]).replace("STOP", words[1])
    data = read(text, "act", "fox", "time")
    assert spell(data) == {"x": "dig sniff bark", "y": "dig"}
    assert f"'status' is {words[1]!r}" in data.notes[0]
    assert read(text, "act", "fox", "time", stops="keep").codes.size == 7


def test_stops_that_close_nothing_are_kept_until_the_option_drops_them(read, spell):
    text = "side,phase\nl,start\nr,end\nl,start\nr,start\nl,end\nl,end\n"
    data = read(text, "side")
    assert data.codes.size == 6
    assert "stops='drop'" in data.notes[0]
    assert spell(read(text, "side", stops="drop")) == {"all": "l l r"}


def test_starts_and_stops_expand_into_steps(read, spell):
    data = read(LOG, "act", "fox", "time", step_length=1)
    assert spell(data) == {"x": "dig dig sniff sniff", "y": "dig dig dig"}
    assert "overlap in 2 places" in data.notes[-1]


def spells(begins, ends, names=("begin", "end")):
    return pd.DataFrame({names[0]: begins, names[1]: ends, "state": list("abcd")[: len(ends)]})


@pytest.mark.parametrize(
    "names", [("begin", "end"), ("start_date", "end_date"), ("tstart", "tstop"), ("von", "bis")]
)
def test_durations_that_are_not_used_are_pointed_out(read, names):
    data = read(spells([1, 5, 6, 9], [4, 5, 8, 9], names), "state", order=names[0])
    assert data.codes.size == 4
    assert f"are not used. To count each step of each spell, pass end={names[1]!r}" in data.notes[0]


@pytest.mark.parametrize(
    ("begins", "ends", "step", "lengths"),
    [
        ([1, 4, 5], [3, 4, 6], None, [3, 1, 2]),
        ([1, 4, 5], [4, 5, 7], None, [3, 1, 2]),
        ([0.0, 0.3, 0.4], [0.3, 0.4, 0.6], 0.1, [3, 1, 2]),
        (["2024-02-27", "2024-03-02"], ["2024-03-01", "2024-03-03"], None, [4, 2]),
        (["2024-01-01", "2024-04-01"], ["2024-03-31", "2024-05-31"], None, [3, 2]),
        (["2024-01-01", "2024-04-01"], ["2024-04-01", "2024-06-01"], None, [3, 2]),
        (["2024-01-01", "2024-04-01"], ["2024-03-31", "2024-05-31"], "day", [91, 61]),
        (["2023-11", "2024-02"], ["2024-01", "2024-03"], None, [3, 2]),
        (["01/02/2024", "04/02/2024"], ["03/02/2024", "13/02/2024"], None, [3, 10]),
        ([202011, 202103], [202102, 202105], None, [4, 3]),
        (["2024-01-01", "2024-01-03"], ["2024-01-02", "2024-01-03"], "12h", [4, 2]),
        (["22:00", "01:00"], ["01:00", "02:00"], pd.Timedelta("1h"), [3, 1]),
        (["22:00", "23:30", "00:30"], ["23:30", "00:30", "01:00"], "30min", [3, 2, 1]),
    ],
)
def test_spells_expand_into_steps(read, begins, ends, step, lengths):
    data = read(spells(begins, ends), "state", order="begin", end="end", step_length=step)
    assert data.codes.tolist() == np.repeat(range(len(lengths)), lengths).tolist()
    assert not data.ties.any()


def test_expanded_spells_are_the_sequences_that_they_came_from(read):
    codes = np.random.default_rng(0).choice(3, (20, 30), p=[0.7, 0.2, 0.1])
    steps = pd.DataFrame(
        {"who": np.repeat(range(20), 30), "t": [*range(30)] * 20, "s": codes.ravel()}
    )
    run = (steps[["who", "s"]].diff() != 0).any(axis=1).cumsum()
    runs = steps.groupby(run).agg(
        who=("who", "first"),
        s=("s", "first"),
        first=("t", "min"),
        last=("t", "max"),
        n=("t", "size"),
    )
    for length in ({"end": "last"}, {"duration": "n"}):
        data = read(runs.sample(frac=1, random_state=0), "s", "who", "first", **length)
        np.testing.assert_array_equal(data.to_arrays(), codes)


def test_gaps_and_open_ends_are_told(read):
    data = read(spells([1, 5, 7], [2, 6, None]), "state", order="begin", end="end")
    assert data.codes.tolist() == [0, 0, 1, 1]
    assert "'end' has 1 empty cell" in data.notes[0]
    assert "in 1 gap" in data.notes[-1]


@pytest.mark.parametrize(
    ("ends", "options", "cause"),
    [
        ([2, 1], {"end": "end"}, "row 2 ends before it begins"),
        ([2.5, 4.0], {"end": "end"}, "no unit of their own"),
        ([2, 4], {"end": "end", "step_length": "day"}, "must be a number above 0"),
        ([2, 4], {"end": "end", "order": None}, "each spell begins"),
        ([2, 4], {"step_length": 1}, "needs spells"),
        (["x", "y"], {"end": "end"}, "only times, but has 'x', 'y'"),
        ([2, 10**12], {"end": "end"}, "past the limit"),
        ([2, -1], {"duration": "end"}, "negative in row 2"),
        ([2, 4], {"stops": "drop"}, "START and STOP"),
    ],
)
def test_spells_that_cannot_be_expanded_are_refused(read, ends, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(spells([1, 3], ends), "state", **{"order": "begin"} | options)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_stop_closes_the_start_before_it(read, spell, direction):
    rows = ["1,a,START", "2,a,POINT", "4,a,STOP", "4,b,START", "6,b,STOP", "6,a,START", "7,a,STOP"]
    data = read("\n".join(["t,act,s", *rows[::direction]]), "act", order="t", step_length=1)
    assert spell(data) == {"all": "a a a b b a"}


@pytest.mark.parametrize(
    "text",
    [
        "label,status\na,complete\nb,complete\n",
        "from,to,label\nann,bob,a\nbob,cy,b\n",
        "start date,end date,label\n" + "2024-01-01,2024-01-02,a\n" * 3,
    ],
)
def test_columns_that_only_sound_like_spells_get_no_note(read, text):
    assert read(text, "label").notes == ()


def test_a_measurement_before_and_after_keeps_both(read):
    text = "who,label,phase\n" + "".join(f"{x},a,start\n{x},a,end\n" for x in "xyz")
    assert read(text, "label", "who").codes.size == 6


def test_numbers_that_may_be_clock_times_are_pointed_out(read):
    text = "from,to,act\n0930,1015,walk\n1015,1040,rest\n"
    data = read(text, "act", order="from", end="to")
    assert data.counts.tolist() == [[25, 85]]
    assert "hours and minutes" in data.notes[0]
    text = "from,to,act\n09:30,10:15,walk\n10:15,10:40,rest\n"
    assert read(text, "act", order="from", end="to", step_length="1min").counts.tolist() == [
        [25, 45]
    ]


@pytest.mark.parametrize("times", [(0, 100, 250), (2001, 2005, 2012), (30, 170, 215)])
def test_other_numbers_are_not_taken_for_clock_times(read, times):
    spells = {"from": times[:2], "to": times[1:], "act": ["walk", "rest"]}
    (note,) = read(spells, "act", order="from", end="to").notes
    assert note.startswith("Expanded")
