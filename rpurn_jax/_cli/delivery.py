"""Passing on each result as soon as it is known, whatever becomes of the others."""

import contextlib
import dataclasses
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rpurn_jax._cli import failures
from rpurn_jax._cli.terminal import show, status, tell
from rpurn_jax._files import replacing
from rpurn_jax._report.findings import Failure, Findings
from rpurn_jax._report.formats import as_csv, as_json
from rpurn_jax._report.screen import as_answer, as_screen

_FILES = ("save", "table", "report")
# For each result that follows the answer: what to call it, and what to say while it is made.
_STEPS = {
    "fit": ("The fit", "Fitting"),
    "urn_test": ("The urn's test", "Testing with the urn"),
    "check": ("The check of the model", "Checking the model"),
}


class Delivery:
    """The findings so far, and the outputs that the flags ask for.

    A step or an output that fails says why, and the others go on. After an interruption no further
    step is begun, but the outputs are still made.
    """

    def __init__(self, findings: Findings, flags: Namespace) -> None:
        self.findings, self._flags = findings, flags
        self._shown: list[str] = []
        self._unwritten = {x: path for x in _FILES if (path := vars(flags).get(x))}
        self._statuses: list[int] = []

    def answer(self) -> None:
        """Give the verdict, ahead of slower steps. A JSON document has to wait for them."""
        if self._flags.json:
            with self._attempt("Showing the answer"):
                tell(as_answer(self.findings))
        self._catch_up()

    def add(self, step: str, compute: Callable[[], Any]) -> None:
        """Compute one of the results that follow the answer, and pass it on."""
        if failures.STOPPED.intersection(self._statuses):
            return
        subject, doing = _STEPS[step]
        with self._attempt(subject, step), status(doing):
            self.findings = dataclasses.replace(self.findings, **{step: compute()})
        self._catch_up()

    def finish(self) -> None:
        """Make the outputs that hold everything, and raise `Incomplete` if anything failed."""
        self._catch_up()
        if self._flags.json and (document := self._rendered("json", as_json)):
            with self._attempt("--json"):
                show(document)
        if "report" in self._unwritten and (page := self._rendered("report", self._page)):
            self._write("report", lambda path: _write_text(path, page))
        if "save" in self._unwritten:
            tell(f"There is no fit to write to {self._unwritten['save']}.")
        if self._statuses:
            raise failures.Incomplete(max(self._statuses, key=_gravity))

    def _catch_up(self) -> None:
        findings, shown, self._shown = self.findings, self._shown, self.findings.results
        if not self._flags.json and findings.results != shown:
            with self._attempt("Showing the results"):
                show(("\n" if shown else "") + as_screen(findings, shown))
        if findings.fit is not None:
            self._write("save", findings.fit.save)
        self._write("table", lambda path: _write_text(path, as_csv(findings)))

    def _write(self, flag: str, write: Callable[[Path], None]) -> None:
        """Write a file, if it is wanted and has not been tried."""
        if path := self._unwritten.pop(flag, None):
            with self._attempt(f"--{flag}"):
                write(path)
                tell(f"Wrote {path}.")

    def _rendered(self, flag: str, render: Callable[[Findings], str]) -> str | None:
        """Return the findings in a format, or the test alone if the fit cannot be put in it."""
        findings = self.findings
        if findings.test is not None and findings.fit is not None:
            with self._attempt(f"Describing the fit for --{flag}", flag):
                return render(findings)
            findings = dataclasses.replace(self.findings, fit=None, urn_test=None, check=None)
        with self._attempt(f"--{flag}"):
            return render(findings)
        return None

    def _page(self, findings: Findings) -> str:
        with status("Drawing"):
            # Only a report has to wait for matplotlib.
            from rpurn_jax._report.page import as_page

            return as_page(findings, self._flags.command_line)

    @contextlib.contextmanager
    def _attempt(self, subject: str, step: str | None = None) -> Iterator[None]:
        """Tell of any failure in the block, and carry on. That of a `step` joins the findings."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            self._statuses.append(failures.exit_status(error))
            message = failures.what_happened(subject, error)
            if sys.flags.dev_mode:
                tell(traceback.format_exc())
            if step is not None:
                failed = (*self.findings.failures, Failure(step, message))
                self.findings = dataclasses.replace(self.findings, failures=failed)
                tell(f"rpurn: error: {message} The answer does not rest on it, and stands.")
            elif not isinstance(error, BrokenPipeError):
                tell(f"rpurn: error: {message}")


def _gravity(status: int) -> tuple[bool, bool]:
    return status in failures.STOPPED, status != failures.PIPE_CLOSED


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode())
