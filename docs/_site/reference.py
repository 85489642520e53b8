"""The reference: the command's flags from its own parser, and docstrings made fit for Sphinx."""

import argparse
import re
from collections.abc import Iterator

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import ExtensionMetadata

from rpurn_jax._cli.parser import build_parser


class Command(SphinxDirective):
    """Shows what `rpurn NAME --help` prints, as a list that fits any width."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        (commands,) = (
            x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction)
        )
        parser = commands.choices[self.arguments[0]]
        examples = "\n".join(line.strip() for line in parser.epilog.splitlines()[1:])
        return [
            nodes.paragraph(text=parser.description),
            nodes.literal_block(examples, examples, language="sh"),
            *flags(parser),
        ]


def flags(parser: argparse.ArgumentParser) -> Iterator[nodes.Node]:
    formatter = parser._get_formatter()
    for group in parser._action_groups:
        items = [
            nodes.definition_list_item(
                "",
                nodes.term("", "", nodes.literal(text=formatter._format_action_invocation(flag))),
                nodes.definition("", nodes.paragraph(text=formatter._expand_help(flag))),
            )
            for flag in group._group_actions
            if flag.dest != "help"
        ]
        if items:
            yield nodes.rubric(text=group.title)
            yield nodes.definition_list("", *items, classes=["simple"])


def escape_marks(app: Sphinx, what: str, name: str, item: object, _: object, lines: list) -> None:
    """Docstrings are plain text, in which |b0| and r* are not markup."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            lines[number] = re.sub(
                r"`[^`]*`|([|*])", lambda found: "\\" * bool(found[1]) + found[0], line
            )


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_directive("command", Command)
    # Before napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", escape_marks, priority=100)
    return {"parallel_read_safe": True}
