"""The command `rpurn`. JAX and pandas load only once the flags have been accepted."""

import gc
import os
import re
import shlex
import sys
from collections.abc import Sequence

from rpurn_jax._cli import failures
from rpurn_jax._cli.outputs import check_outputs
from rpurn_jax._cli.parser import build_parser
from rpurn_jax._cli.process import configured
from rpurn_jax._cli.terminal import discard_output, tell


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default the process's own, and return its exit status."""
    try:
        with failures.stoppable():
            _run(sys.argv[1:] if argv is None else argv, owns_process=argv is None)
    except (KeyboardInterrupt, failures.Incomplete, *failures.EXPECTED) as error:
        if isinstance(error, BrokenPipeError):
            discard_output(sys.stdout)
        elif isinstance(error, failures.EXPECTED):
            tell(f"rpurn: error: {failures.cause(error)}")
        status = failures.exit_status(error)
        if status in failures.STOPPED and argv is None:
            # An orderly exit would wait for whatever XLA is still computing.
            os._exit(status)
        return status
    return 0


def _run(argv: Sequence[str], owns_process: bool) -> None:
    flags = build_parser().parse_args(argv or ["--help"])
    flags.command_line = shlex.join(["rpurn", *argv])
    check_outputs(flags)
    if flags.command == "inspect":
        from rpurn_jax._cli.inspection import inspect

        return inspect(flags)
    # Modules are never garbage, and searching them for it, as they load and at exit, is slow.
    if owns_process:
        gc.disable()
    with configured():
        from rpurn_jax._cli.commands import COMMANDS

        if owns_process:
            gc.freeze()
            gc.enable()
        try:
            COMMANDS[flags.command](flags)
        except ValueError as error:
            # A label may be missing for how the file was read, as where two spellings were merged.
            labels = re.findall("'[^']+'", str(error))[:1]
            for note in vars(flags).get("notes", ()):
                if any(label in note for label in labels):
                    tell(f"Note: {note}")
            raise
