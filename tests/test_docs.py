"""The code in the README and the docs runs, and prints what they say."""

import operator
import re
import runpy
import shlex
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import rpurn_jax as rp
from rpurn_jax._cli import main

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
BLOCK = re.compile(r"```(python|sh)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
# Real data gives real doubts. The README has no entry, since it must show any that it has.
WARNINGS = {
    "input.md": {rp.InputWarning},
    "layouts.md": {rp.InputWarning},
    "plots.md": {rp.MisfitWarning},
    "tutorial.md": {rp.IdentifiabilityWarning, rp.SmallSampleWarning, rp.MisfitWarning},
    "guides/difference.md": {rp.IdentifiabilityWarning, rp.SmallSampleWarning},
    "guides/conditions.md": {rp.MisfitWarning},
    "guides/changes.md": {rp.IdentifiabilityWarning},
    "guides/memory.md": {rp.MisfitWarning},
    "chi2-test.md": {rp.SmallSampleWarning},
}


def name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield
    plt.close("all")


def run(page, capsys):
    """Run a page's blocks. Return each warning, with the output that its block shows."""
    names, emitted = {}, []
    for language, code, expected in BLOCK.findall(page.read_text("utf-8")):
        with warnings.catch_warnings(record=True, action="always", category=rp.RpurnWarning) as new:
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
                assert capsys.readouterr().out == expected
            for line in re.findall(r"^rpurn (.*)", code, re.MULTILINE):
                assert main(shlex.split(line)) == 0, capsys.readouterr().err
                capsys.readouterr()
        emitted += [(warning.message, expected) for warning in new]
    return emitted


def hidden(emitted):
    return [x for x, shown in emitted if str(x) not in " ".join(shown.split())]


@pytest.mark.slow
def test_the_readme_prints_what_it_shows_and_hides_no_warning(capsys):
    assert hidden(run(ROOT / "README.md", capsys)) == []


@pytest.mark.parametrize("shown", [False, True])
def test_a_hidden_warning_is_noticed(shown, tmp_path, capsys):
    code = "import warnings, rpurn_jax as rp\nwarnings.warn('Beware.', rp.MisfitWarning)\n"
    ending = "print('Beware.')\n```\n\n```text\nBeware.\n```" if shown else "```"
    (page := tmp_path / "page.md").write_text(f"```python\n{code}{ending}")
    assert len(hidden(run(page, capsys))) == (0 if shown else 1)


@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if name(x) != "README.md" and BLOCK.search(x.read_text("utf-8"))],
    ids=name,
)
@pytest.mark.slow
def test_code_prints_what_the_page_shows(page, capsys):
    assert {type(x) for x, _ in run(page, capsys)} == WARNINGS.get(name(page), set())


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_page_of_flags_is_the_parsers():
    page = runpy.run_path(str(ROOT / "docs" / "_site" / "commands.py"))["page"]()
    assert (ROOT / "docs" / "commands.md").read_text("utf-8") == page, "Run `make commands`."


@pytest.mark.parametrize(
    "command", ["analyze", "fit", "test", "changes", "inspect", "simulate", "demo"]
)
def test_the_page_of_flags_has_those_of_the_help(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    helped = re.findall(r"(?:^  |, )(--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    text = (ROOT / "docs" / "commands.md").read_text("utf-8")
    section = text.split(f"## rpurn {command}\n")[1].split("\n## ")[0]
    assert sorted(["--help", *re.findall(r"`(--[\w-]+)", section)]) == sorted(helped)


def test_the_paper_leads_to_functions_and_tests_that_exist():
    text = (ROOT / "docs" / "paper.md").read_text("utf-8").split("## Where the test")[0]
    rows = [line.split("|")[-3:-1] for line in text.splitlines() if line.endswith("` |")]
    assert len(rows) > 30
    for functions, tests in rows:
        for function in re.findall(r"`([\w.]+)`", functions.split(", with")[0]):
            operator.attrgetter(function)(rp)
        for path, test in re.findall(r"`([\w/]+\.py)(?:::Test\w+)?:*(\w*)`", tests):
            assert f"def {test}{'(' * bool(test)}" in (ROOT / "tests" / path).read_text("utf-8")
