"""Clock times with no dates."""

import datetime

import pandas as pd
import pytest

NIGHT = ["22:10", "23:55", "00:05", "03:30", "07:00"]
SPELLINGS = {
    "text": NIGHT,
    "halves": ["10:10 PM", "11:55 PM", "12:05 AM", "3:30 AM", "7:00 AM"],
    "weekdays": [f"{x} {y}" for x, y in zip(["Mon"] * 2 + ["Tue"] * 3, NIGHT, strict=True)],
    "objects": [datetime.time.fromisoformat(x) for x in NIGHT],
    "spreadsheet": [f"1899-12-30 {x}:00" for x in NIGHT],
    "pandas": pd.to_datetime(NIGHT, format="%H:%M"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_night_keeps_its_order(read, spell, spelling, direction):
    frame = pd.DataFrame({"at": SPELLINGS[spelling], "stage": list("abcde")})[::direction]
    data = read(frame, "stage", order="at")
    assert spell(data) == {"all": "a b c d e"}
    assert "past midnight" in data.notes[0]


def test_each_cluster_has_its_own_midnights(read, spell):
    text = "who,at,s\nx,23:00,a\ny,09:00,a\nx,01:00,b\ny,22:00,b\nx,21:00,c\ny,02:00,c\nx,00:10,d\n"
    assert spell(read(text, "s", "who", "at")) == {"x": "a b c d", "y": "a b c"}


def test_shuffled_rows_need_the_start_of_the_day(read, spell):
    rows = {"at": ["03:30", "22:10", "07:00", "00:05", "23:55"], "stage": list("daecb")}
    data = read(rows, "stage", order="at")
    assert spell(data) == {"all": "c d e a b"}
    assert "That moved rows" in data.notes[0]
    settled = read(rows, "stage", order="at", day_start="18:00")
    assert (spell(settled), settled.notes) == ({"all": "a b c d e"}, ())


def test_one_day_read_newest_first_is_not_a_night(read, spell):
    rows = {"at": ["23:00", "09:00", "08:00"], "stage": list("cba")}
    assert spell(read(rows, "stage", order="at")) == {"all": "a b c"}


@pytest.mark.parametrize("times", [[22, 23, 0, 3, 7], [2210, 2355, 5, 330, 700]])
def test_numbers_that_may_be_clock_times_are_only_pointed_out(read, spell, times):
    rows = {"hour": times, "stage": list("abcde")}
    data = read(rows, "stage", order="hour")
    assert spell(data) == {"all": "c d e a b"}
    assert "past midnight" in data.notes[0]
    assert spell(read(rows, "stage", order="hour", day_start="12:00")) == {"all": "a b c d e"}


@pytest.mark.parametrize(
    ("times", "start"), [(NIGHT, "dusk"), (["2024-01-01", "2024-01-02"], "18:00")]
)
def test_the_start_of_the_day_needs_clock_times(read, times, start):
    with pytest.raises(ValueError, match="day_start="):
        read({"at": times, "s": ["a"] * len(times)}, "s", order="at", day_start=start)


def test_one_day_sorted_by_category_is_not_two(read, spell):
    rows = {"at": ["07:00", "21:00", "08:00", "15:00"], "drink": list("aabb")}
    assert spell(read(rows, "drink", order="at")) == {"all": "a b b a"}
