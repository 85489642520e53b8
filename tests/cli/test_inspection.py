"""`rpurn inspect`, and the reader's options as flags."""

import io
import subprocess
import sys
from pathlib import Path

import pytest

HERD = "cow,breed,age,d1,d2,d3\nc2,red,4,lie,*,eat\nc1,dun,6,eat,eat,lie\n"


def test_it_shows_roles_clusters_categories_order_and_notes(rpurn):
    Path("herd.csv").write_text(HERD)
    line = "inspect herd.csv --cluster cow --group breed --steps d1:d3 --missing-marks *"
    found = rpurn(line, "--json").json
    roles = [column["role"] for column in found["columns"]]
    assert roles == ["cluster", "group", "not used", "step", "step", "step"]
    assert (found["categories"], found["clusters"]) == ({"eat": 3, "lie": 2}, {"c1": 3, "c2": 2})
    assert found["first"] == {"c1": ["eat", "eat", "lie"], "c2": ["lie", "eat"]}
    screen = rpurn(line).out
    assert screen.startswith("5 observations of 2 categories, in 2 clusters of 2 to 3.")
    for text in ("step: d1, d2, d3", "eat (3), lie (2)", "c2: lie, eat", "dun (1)", "1 empty cell"):
        assert text in screen


def test_it_reads_counts(rpurn):
    found = rpurn("inspect counts.csv --counts --json").json
    assert (found["categories"], found["observations"]) == ({"yes": 185, "no": 115}, 300)


def test_an_empty_separator_reaches_the_reader(rpurn):
    Path("form.csv").write_text("team,form\nx,WWL\n")
    found = rpurn("inspect form.csv --category form --cluster team --json", "--separator", "").json
    assert found["first"] == {"x": ["W", "W", "L"]}


def test_the_other_commands_read_spells_as_it_does(rpurn):
    Path("lets.csv").write_text("from,to,state\n1,40,let\n41,50,empty\n51,90,let\n")
    flags = "lets.csv --category state --order from --end to --step-length 2 --json"
    assert rpurn(f"inspect {flags}").json["observations"] == 45
    assert rpurn(f"test {flags} --lam 1").json["data"]["observations"] == 45


def test_rows_are_chosen_sorted_and_joined_by_flags(rpurn):
    rows = "p,2,1,1,a p,1,2,1,b p,1,2,1,b p,1,1,1,b p,1,3,0,a P,1,1,1,c"
    Path("log.csv").write_text("\n".join(["who,block,trial,ok,x", *rows.split()]))
    flags = "--order block,trial --where ok=1 --unique block,trial --match-case --max-categories 2"
    found = rpurn(f"inspect log.csv --category x --cluster who {flags} --json").json
    assert found["first"] == {"P": ["(other)"], "p": ["b", "b", "(other)"]}
    assert [x["role"] for x in found["columns"]][1:4] == ["order", "order", "where"]


@pytest.mark.parametrize("counts", [False, True])
def test_two_periods_keep_the_categories_that_are_commonest_together(rpurn, monkeypatch, counts):
    def text(totals):
        rows = [
            f"{x},{n}\n" if counts else f"{x}\n" * n for x, n in zip("abcd", totals, strict=True)
        ]
        return ("x,n\n" if counts else "x\n") + "".join(rows)

    monkeypatch.setattr(sys, "stdin", io.StringIO(text([30, 25, 5, 20])))
    Path("old.csv").write_text(text([30, 5, 25, 20]))
    line = "test - --category x --earlier old.csv --max-categories 3 --lam 1 --json"
    found = rpurn(line + (" --counts" if counts else "")).json
    assert found["data"]["categories"] == ["a", "d", "(other)"]
    assert found["test"]["statistic"] == 0


def test_it_does_not_load_jax():
    script = """
import sys
from rpurn_jax._cli import main
assert main(["inspect", "data.csv"]) == 0
assert not {"jax", "scipy", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
