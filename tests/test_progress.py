import io
import itertools
import re

import pytest

import rpurn_jax as rp
from rpurn_jax import _progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def slow_clock(monkeypatch):
    ticks = itertools.count(0, 0.2)
    monkeypatch.setattr("tqdm.std.time", lambda: next(ticks))


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_long_work_shows_its_stage_and_time_left_on_a_terminal_alone(
    data, slow_clock, monkeypatch, stream
):
    monkeypatch.setattr("sys.stderr", stream := stream())
    rp.check(rp.fit(data))
    text = stream.getvalue()
    if not stream.isatty():
        assert text == ""
        return
    assert re.search(r"Finding the modes: \d\d:\d\d so far", text)
    for stage in ("Sampling", "Simulating from the fit"):
        assert re.search(rf"{stage}: +\d+%\|.*\| \d\d:\d\d left", text)
    assert text.rstrip("\r").split("\r")[-1].strip() == ""


def test_short_work_shows_nothing_however_many_stages_it_has(monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := Terminal())
    monkeypatch.setattr("tqdm.std.time", lambda: 5.0)
    with _progress.Progress() as progress:
        for stage in ("one", "two"):
            progress.begin(stage, 3)
            progress.update(3)
    assert stream.getvalue() == ""
