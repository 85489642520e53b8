import pickle

import numpy as np
import pandas as pd
import pytest

import rpurn_jax as rp

DAYS = np.array(["2024-01-13", "2024-02-01"], "datetime64[D]")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["10", "9"], [9, 10]),
        (["1.500", "0.250"], [0.25, 1.5]),
        (["1,5", "0,25"], [0.25, 1.5]),
        (["trial 10", "trial 9"], [9, 10]),
        ([str(2**60 + 1), str(2**60)], [2**60, 2**60 + 1]),
        (["2024-02-01", "2024-01-13"], DAYS),
        (["1/2/2024", "13/1/2024"], DAYS),
        (["01022024", "13012024"], DAYS),
        (["Feb 1, 2024 00:00:00.25", "Jan 13, 2024 00:00"], DAYS + np.array([0, 250], "m8[ms]")),
        (["2024-02-01T02:00+02:00", "2024-01-13T00:00Z"], DAYS),
        (pd.DatetimeIndex(DAYS[::-1], tz="UTC").tz_convert("Asia/Tokyo"), DAYS),
        (pd.PeriodIndex(["2024-02", "2024-01"], freq="M"), DAYS.astype("M8[M]")),
        (pd.to_timedelta(["36h", "6h"]), [0.25, 1.5]),
        (["1/3/2024", "1/2/2024"], None),
        (["2,500", "1,500"], None),
        (["2024q2", "2024q1"], None),
        (["10:30", "09:15"], None),
        (pd.Categorical(["late", "early"], ["early", "late"], ordered=True), None),
    ],
)
def test_the_order_column_is_kept_where_its_values_are_certain(read, spell, cells, expected):
    data = read(pd.DataFrame({"x": ["b", "a"], "t": cells}), "x", order="t")
    assert spell(data) == {"all": "a b"}
    if expected is None:
        assert data.times is None
    else:
        np.testing.assert_array_equal(data.times, expected)


def test_times_follow_their_rows(read):
    text = "who,t,x\nq,5,a\np,7,b\nq,,a\np,2,a>b\nq,1,b\np,3,\n"
    assert read(text, "x", "who", "t").times.tolist() == [2, 7, 1, 5]
    assert read(text, "x", "who", "t", separator=">").times.tolist() == [2, 2, 7, 1, 5]
    assert read(text, "x", "who").times is None


def test_times_that_are_not_the_observations_own_are_left_out(read):
    spells = "t,stop,x\n1,3,a\n4,5,b\n"
    assert read(spells, "x", order="t", end="stop").times is None
    assert read(spells, "x", order="t", duration="stop").times is None
    assert read("hour,x\n23,a\n1,b\n", "x", order="hour", day_start="18:00").times is None


def test_times_survive_a_copy():
    data = rp.Sequences([0, 1, 0], [2, 1], "ab", times=[*DAYS.tolist(), DAYS[0].item()])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data)).times, DAYS[[0, 1, 0]])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 2], "each of the 3 observations"),
        (["a", "b", "c"], "numbers or dates"),
        ([1, np.nan, 3], "missing at position 1"),
        ([2, 1, 3], "goes back within a cluster, at position 1"),
    ],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        rp.Sequences([0, 1, 0], [2, 1], "ab", times=times)
