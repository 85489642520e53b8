"""Draws the manual's figures again, by running the examples and the pages that show their own."""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]
FIGURES = DOCS / "figures"


def main() -> None:
    for script in sorted(DOCS.parent.glob("examples/*.py")):
        subprocess.run(
            [sys.executable, script, "--out", FIGURES / f"{script.stem}.png"], check=True
        )
    for page in sorted(DOCS.rglob("*.md")):
        text = page.read_text("utf-8")
        code = "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
        shown = [name for name in re.findall(r"figures/([\w-]+\.png)", text) if name in code]
        if shown:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                subprocess.run([sys.executable, "-c", code], check=True)
                for name in shown:
                    shutil.copy(name, FIGURES)


if __name__ == "__main__":
    main()
