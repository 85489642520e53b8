"""Makes the docstrings fit for Sphinx."""

import re

from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata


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
    # Before napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", escape_marks, priority=100)
    return {"parallel_read_safe": True}
