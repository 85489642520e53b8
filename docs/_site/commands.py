"""Writes docs/commands.md from the command's own parser. `make commands` runs it."""

import argparse
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

from rpurn_jax._cli.parser import build_parser

PAGE = Path(__file__).resolve().parents[1] / "commands.md"
OPENING = """\
<!-- `make commands` writes this page from the parser. Change the help there, and not here. -->

# The command's flags

This page lists every flag of `rpurn`, and describes each where it first appears. At a terminal,
`rpurn COMMAND --help` prints the same. [The command line](command-line.md) explains how the flags
work together."""


def page() -> str:
    (commands,) = (x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction))
    first_command: dict[str, str] = {}
    parts = [OPENING]
    for name, parser in commands.choices.items():
        examples = "\n".join(f"$ {line.strip()}" for line in parser.epilog.splitlines()[1:])
        parts += [
            f"## rpurn {name}",
            f"`{parser.usage % {'prog': f'rpurn {name}'}}`",
            parser.description,
            f"```console\n{examples}\n```",
            *sections(name, parser, first_command),
        ]
    return "\n\n".join(parts) + "\n"


def sections(
    command: str, parser: argparse.ArgumentParser, first_command: dict[str, str]
) -> Iterator[str]:
    """Yield each group of flags. `first_command` notes the command that first showed each row."""
    for group in parser._action_groups:
        rows, repeated = [], {}
        for flag in (x for x in group._group_actions if x.dest != "help"):
            names = ", ".join(f"`{x}`" for x in flag.option_strings or [flag.metavar])
            meaning = re.sub(r"([*|<$\\])", r"\\\1", flag.help % vars(flag))
            row = f"| {names[:-1]}{value(flag)}` | {meaning} |"
            if first_command.setdefault(row, command) == command:
                rows.append(row)
            else:
                repeated.setdefault(first_command[row], []).append(names)
        if rows or repeated:
            yield f"**{group.title[0].upper()}{group.title[1:]}**"
        for other, names in repeated.items():
            sentence = f"As for [`{other}`](#rpurn-{other}): {', '.join(names)}."
            yield textwrap.fill(sentence, 100, break_on_hyphens=False)
        if rows:
            yield "\n".join(["| argument | meaning |", "|---|---|", *rows])


def value(flag: argparse.Action) -> str:
    """Return what follows a flag on the command line, after a space."""
    if not flag.option_strings or flag.nargs == 0:
        return ""
    default = f"{{{','.join(flag.choices)}}}" if flag.choices else flag.dest.upper()
    name = flag.metavar or default
    return f" [{name}]" if flag.nargs == "?" else f" {name}"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
