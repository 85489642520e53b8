"""The answer comes first, and what fails later takes nothing else with it."""

import dataclasses
import errno
import json
import os
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest

import rpurn_jax as rp
from rpurn_jax._cli import commands, delivery
from rpurn_jax._files import replacing
from rpurn_jax._report import page

INPUTS = ["counts.csv", "data.csv"]
needs_devices = pytest.mark.skipif(not Path("/dev/full").exists(), reason="No /dev/full.")


@pytest.fixture(autouse=True)
def _quick(monkeypatch, complete_fit):
    """Fit nothing anew, and draw only the test."""
    fit = dataclasses.replace(complete_fit, warnings=("The fit is odd.",))
    kappa = pd.DataFrame({"observed": [0.1], "model": 0.1, "lower": 0, "upper": 0.2})
    check = rp.ModelCheck(pd.DataFrame(), kappa, pd.DataFrame(), ("The check is odd.",))
    monkeypatch.setitem(vars(rp), "fit", lambda *_, **__: fit)
    monkeypatch.setitem(vars(rp), "check", lambda *_: check)
    monkeypatch.setattr(page, "_figures", lambda _: ())


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_the_answer_is_that_of_test_and_is_out_before_the_fit(rpurn, monkeypatch, capsys):
    expected, fit, early = rpurn("test data.csv").out, rp.fit, []

    def spy(*_, **__):
        early.append(capsys.readouterr())
        return fit()

    monkeypatch.setitem(vars(rp), "fit", spy)
    status, later, _ = rpurn("analyze data.csv")
    assert (status, early[0].out) == (0, expected)
    assert not set(later.splitlines()) & set(expected.splitlines()) - {""}
    parts = ["Memory:", "The fit is odd.", "A second test", "Check:", "The check is odd."]
    assert sorted(parts, key=later.index) == parts
    assert [later.count(x) for x in parts] == [1] * 5

    found = rpurn("analyze data.csv --json").json
    assert early[1].out == ""
    assert "percentage points" in early[1].err
    assert expected.startswith(early[1].err)
    assert {"The fit is odd.", "The check is odd."} < set(found["warnings"])
    assert "failures" not in found


@pytest.mark.parametrize(
    ("step", "error", "status", "message", "kept"),
    [
        ("fit", MemoryError(), 2, "The fit failed. There is not enough memory for this.", ""),
        ("fit", ValueError("No mode."), 2, "The fit failed. No mode.", ""),
        ("fit", KeyboardInterrupt(), 130, "The fit was interrupted by Ctrl-C.", ""),
        ("urn_test", KeyError("p0"), 1, "test failed. KeyError: 'p0'.", "fit check"),
        ("urn_test", KeyboardInterrupt(signal.SIGTERM), 143, "interrupted by SIGTERM.", "fit"),
        ("check", RuntimeError(), 1, "the model failed. RuntimeError.", "fit urn_test"),
    ],
)
def test_a_failed_step_leaves_the_rest(rpurn, monkeypatch, step, error, status, message, kept):
    expected = rpurn("test data.csv --json").json["test"]
    if step == "urn_test":
        monkeypatch.setattr(commands, "_urn_test", raising(error))
    else:
        monkeypatch.setitem(vars(rp), step, raising(error))
    outcome = rpurn("analyze data.csv --json --table out.csv --report out.html --save fit.nc")
    found = json.loads(outcome.out)
    assert (outcome.status, found["test"]) == (status, expected)
    assert [x for x in ("fit", "urn_test", "check") if found.get(x)] == kept.split()
    (failure,) = found["failures"]
    assert failure["step"] == step
    for text in (failure["message"], outcome.err, Path("out.html").read_text("utf-8")):
        assert message in text.replace("&#39;", "'")
    assert len(pd.read_csv("out.csv")) == 4
    assert Path("fit.nc").exists() == bool(kept) == ("no fit to write" not in outcome.err)


def test_a_fit_that_cannot_be_drawn_leaves_a_report_of_the_test(rpurn, monkeypatch):
    monkeypatch.setattr(page, "describe_fit", raising(MemoryError()))
    assert rpurn("analyze data.csv --report out.html").status == 2
    text = Path("out.html").read_text("utf-8")
    assert "percentage points" in text
    assert "not enough memory" in text


@pytest.mark.parametrize("command", ["analyze", "fit"])
def test_a_full_disk_costs_only_the_file_that_does_not_fit(rpurn, monkeypatch, command):
    def save(_, path):
        with replacing(path) as temporary:
            temporary.write_bytes(b"half")
            raise OSError(errno.ENOSPC, "No space left on device", str(temporary))

    monkeypatch.setattr(rp.Fit, "save", save)
    status, out, err = rpurn(f"{command} data.csv --save fit.nc --table out.csv")
    assert status == 2
    assert "--save failed. Cannot write 'fit.nc': No space left on device." in err
    assert "The fit is odd." in out
    assert sorted(os.listdir()) == [*INPUTS, "out.csv"]


@needs_devices
def test_devices_are_written_to(rpurn):
    assert rpurn("analyze data.csv --table /dev/null --report /dev/null").status == 0
    status, out, err = rpurn("analyze data.csv --json --table /dev/full --report out.html")
    assert (status, "check" in json.loads(out), Path("out.html").exists()) == (2, True, True)
    assert "Cannot write '/dev/full': No space left on device." in err


def test_sigterm_during_a_write_leaves_no_hidden_file(rpurn, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    status, out, err = rpurn("analyze data.csv --table out.csv")
    assert (status, sorted(os.listdir())) == (143, INPUTS)
    assert "--table was interrupted by SIGTERM" in err
    assert "percentage points" in out
    assert "Memory:" not in out


def test_a_closed_pipe_does_not_cost_the_files(rpurn, monkeypatch):
    monkeypatch.setattr(delivery, "show", raising(BrokenPipeError()))
    status, _, err = rpurn("analyze data.csv --report out.html")
    assert (status, err) == (141, "Wrote out.html.\n")


def test_json_stays_one_document_without_standard_error(rpurn, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert "check" in rpurn("analyze data.csv --json --table out.csv").json
