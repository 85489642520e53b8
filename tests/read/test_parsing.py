"""Files longer than one chunk, whose later rows may not resemble their first."""

import pandas as pd
import pytest

from rpurn_jax._read.table import delimited

ROWS = 2500
MINUTES = pd.date_range("2024-01-01", periods=ROWS, freq="min")


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_CELLS", 2000)


def lines(times):
    return ["t,label", *(f"{time},{row // 1000}" for row, time in enumerate(times))]


@pytest.mark.parametrize(
    ("times", "earliest"),
    [
        (range(1, ROWS + 1), "0"),
        (range(1, ROWS + 1), "0.5"),
        ([row + 0.5 for row in range(ROWS)], '"-1,000.25"'),
        (MINUTES, "2023-12-31 23:59:59.999999999"),
        (MINUTES, "31 Dec 2023"),
        (MINUTES.tz_localize("UTC"), "2024-01-01T05:00+05:30"),
    ],
    ids=range(6),
)
def test_the_last_row_may_be_spelled_differently(read, times, earliest):
    data = read("\n".join([*lines(times), f"{earliest},03"]), "label", order="t")
    assert data.categories == ("0", "1", "2", "03")
    assert data.codes.tolist() == [3, *(row // 1000 for row in range(ROWS))]


def test_zones_may_not_stop_at_a_chunk(read):
    times = [*MINUTES[:1000].tz_localize("UTC"), *MINUTES[1000:]]
    with pytest.raises(ValueError, match="with a time zone"):
        read("\n".join(lines(times)), "label", order="t")


@pytest.mark.parametrize("row", [1000, 1001, 1002])
def test_a_long_row_is_refused_wherever_it_falls(read, row):
    contents = lines(range(ROWS))
    contents[row] += ",more"
    with pytest.raises(ValueError, match=f"Row {row + 1} has 3 cells"):
        read("\n".join(contents), "label", order="t")


def test_a_whole_chunk_of_short_rows(read):
    contents = lines(range(ROWS))
    contents[1001:2001] = map(str, range(1000, 2000))
    assert read("\n".join(contents), "label", order="t").counts.tolist() == [[1000, 500]]
