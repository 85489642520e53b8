"""The code in the README and the docs runs, and prints what they say."""

import re
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import rpurn_jax as rp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
# Real data gives real doubts.
WARNINGS = {
    "README.md": {rp.MisfitWarning},
    "input.md": {rp.InputWarning},
    "layouts.md": {rp.InputWarning},
    "plots.md": {rp.MisfitWarning},
    "prediction.md": {rp.MisfitWarning},
    "testing.md": {rp.SmallSampleWarning},
}


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [x for x in PAGES if BLOCK.search(x.read_text("utf-8"))], ids=lambda x: x.name
)
@pytest.mark.slow
def test_code_prints_what_the_page_shows(page, capsys):
    names = {}
    with warnings.catch_warnings(record=True, action="always", category=rp.RpurnWarning) as caught:
        for code, expected in BLOCK.findall(page.read_text("utf-8")):
            exec(compile(code, page.name, "exec"), names)
            assert capsys.readouterr().out == expected
    assert {x.category for x in caught} == WARNINGS.get(page.name, set())


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
