import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rpurn_jax as rp

COLUMNS = "--category x --cluster user --order day"


@pytest.fixture
def frame():
    """Eight users, whose share of yes rises on 2024-04-10."""
    rng, late = np.random.default_rng(0), np.tile(np.arange(200) >= 100, 8)
    users = np.repeat(list("abcdefgh"), 200)
    columns = {
        "user": users,
        "day": np.tile(pd.date_range("2024-01-01", periods=200), 8),
        "x": np.where(rng.random(1600) < 0.15 + 0.6 * late, "yes", "no"),
        "Phase": np.where(late, "on", "off"),
        "arm": np.where(users < "e", "placebo", "drug"),
    }
    frame = pd.DataFrame(columns)
    frame.sample(frac=1, random_state=0).to_csv("days.csv", index=False)
    return frame


def flat(outcome):
    assert outcome.status == 0, outcome.err
    return " ".join(outcome.out.split())


def test_conditions_come_from_one_file(rpurn, frame):
    expected = rp.chi2_test(rp.read(frame, "x", "user", "day"), since="2024-04-10")
    for flags in ("--since 2024-04-10", "--condition phase"):
        test = rpurn(f"test days.csv {COLUMNS} {flags} --json").json["test"]
        assert (test["between"], test["pvalue"]) == ("conditions", pytest.approx(expected.pvalue))
    shares = frame["x"].eq("yes").groupby(frame["Phase"]).mean()
    assert test["differences"][1]["difference"] == pytest.approx(shares["on"] - shares["off"])
    text = flat(rpurn(f"test days.csv {COLUMNS} --since 2024-04-10"))
    points = re.search(r"([\d.]+) percentage points higher since than before", text)[1]
    assert float(points) == pytest.approx(100 * shares.diff()["on"], abs=0.051)
    text = flat(rpurn(f"test days.csv {COLUMNS} --condition phase --group arm --benchmark placebo"))
    assert "whose change is" in text
    assert "in drug than in placebo" in text


def test_the_benchmark_may_be_a_group(rpurn, frame):
    frame.groupby(["arm", "user", "x"]).size().rename("count").to_csv("totals.csv")
    for source in ("days.csv --order day", "totals.csv --counts"):
        line = f"test {source} --category x --cluster user --group arm --benchmark placebo --json"
        assert rpurn(line).json["test"]["differences"][0]["reference"] == "placebo"


def test_an_earlier_period_gives_the_size_of_the_shift(rpurn, frame):
    for name, part in frame.groupby("Phase"):
        part.to_csv(f"{name}.csv", index=False)
    line = f"test on.csv --earlier off.csv {COLUMNS}"
    assert "higher than in the earlier period, over all clusters" in flat(rpurn(line))
    assert rpurn(f"{line} --json").json["test"]["differences"][1]["lower"] > 0.5


@pytest.mark.slow
def test_the_report_on_conditions(rpurn, frame):
    line = f"analyze days.csv {COLUMNS} --condition phase --no-check --pooling complete"
    assert rpurn(f"{line} --report out.html --json").json["urn_test"] is None
    page = Path("out.html").read_text("utf-8")
    assert "Each condition&#39;s shares" in page
    assert "higher under on than under off" in page


def test_changes_gives_the_librarys_table_in_every_form(rpurn, frame):
    expected = rp.changes(rp.read(frame, "x", "user", "day"))
    line = f"changes days.csv {COLUMNS}"
    found = rpurn(f"{line} --json --table out.csv --report out.html").json["changes"]
    assert list(found) == ["pvalue", "level", "lam", "table", "clusters"]
    assert found["pvalue"] == pytest.approx(expected.pvalue)
    assert [pd.Timestamp(x["time"]) for x in found["table"]] == list(expected.table["time"])
    assert pd.read_csv("out.csv")["step"].tolist() == expected.table["step"].tolist()
    page = Path("out.html").read_text("utf-8")
    assert page.count("<img") == 1
    for text in (page, flat(rpurn(line))):
        assert "The shares changed in 8 clusters of 8." in text
        assert "at 2024-04-" in text


def test_no_change_is_an_answer_too(rpurn):
    assert flat(rpurn("changes data.csv --report out.html")).startswith("Chance can explain")
    assert rpurn("changes data.csv --json").json["changes"]["table"] == []


def test_only_data_that_repeats_is_said_to(rpurn):
    assert "tend to repeat" in flat(rpurn("test data.csv"))
    frame = pd.read_csv("data.csv").groupby("cluster").head(60)
    frame.sample(frac=1, random_state=0).to_csv("shuffled.csv", index=False)
    line = "test shuffled.csv --category category --cluster cluster"
    found = rpurn(f"{line} --json").json
    assert found["test"]["lam"] > 1.1
    assert list(found["memory"]) == [
        "pvalue",
        "statistic",
        "time_scale",
        "kappa",
        "num_permutations",
    ]
    assert "shows no memory" in (text := flat(rpurn(line)))
    assert "repeat" not in text
