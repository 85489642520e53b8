"""Passing on each result as soon as it is known, whatever becomes of the others."""

import contextlib
import dataclasses
import functools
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
from rpurn_jax._report.screen import as_answer, as_part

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
        self._delivered: set[str] = set()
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
        if self._flags.json and (document := self._rendered("--json", as_json)):
            with self._attempt("--json"):
                show(document)
        if (path := self._path("report")) and (page := self._rendered("--report", self._page)):
            self._write("--report", path, lambda: _write_text(path, page))
        if path := self._path("save"):
            tell(f"There is no fit to write to {path}.")
        if self._statuses:
            raise failures.Incomplete(max(self._statuses, key=_gravity))

    def _catch_up(self) -> None:
        findings = self.findings
        for name in () if self._flags.json else findings.results:
            if name not in self._delivered:
                self._delivered.add(name)
                with self._attempt("Showing the results"):
                    show("\n" * (name != findings.results[0]) + as_part(findings, name))
        if findings.fit is not None and (saved := self._path("save")):
            self._write("--save", saved, functools.partial(findings.fit.save, saved))
        if table := self._path("table"):
            self._write("--table", table, lambda: _write_text(table, as_csv(findings)))

    def _path(self, flag: str) -> Path | None:
        """Return the path of an output that is wanted, if it has not been tried yet."""
        return None if f"--{flag}" in self._delivered else vars(self._flags).get(flag)

    def _write(self, flag: str, path: Path, write: Callable[[], None]) -> None:
        self._delivered.add(flag)
        with self._attempt(flag):
            write()
            tell(f"Wrote {path}.")

    def _rendered(self, flag: str, render: Callable[[Findings], str]) -> str | None:
        """Return the findings in a format, or the test alone if the fit cannot be put in it."""
        if self.findings.test is not None and self.findings.fit is not None:
            with self._attempt(f"Describing the fit for {flag}", flag.removeprefix("--")):
                return render(self.findings)
            findings = dataclasses.replace(self.findings, fit=None, urn_test=None, check=None)
        else:
            findings = self.findings
        with self._attempt(flag):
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
