import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions
from scipy import stats

import rpurn_jax as rp
from rpurn_jax._cli import inputs
from rpurn_jax._cli.parser import build_parser

COUNTS = np.array([[60, 40], [45, 55], [80, 20]])


@pytest.mark.slow
def test_analyze_gives_the_librarys_numbers_and_every_file(rpurn):
    line = "analyze data.csv --seed 3 --json --save fit.nc --table out.csv --report out.html"
    found = rpurn(line).json
    fit = rp.load("fit.nc")
    test, urn_test = (rp.chi2_test(fit.data, lam=lam, seed=3) for lam in ("spectrum", fit))
    assert (fit.pooling, fit.seed) == ("partial", 3)
    assert found["parameters"]["beta"]["mean"] == pytest.approx(fit.posterior["beta"].mean().item())
    assert found["test"]["pvalue"] == pytest.approx(test.pvalue)
    assert found["urn_test"]["pvalue"] == pytest.approx(urn_test.pvalue)
    assert found["check"]["kappa"]
    assert found["warnings"][0].startswith("Guessed")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv", index_col=0), test.clusters)
    assert f"rpurn {line}" in Path("out.html").read_text("utf-8")
    assert rpurn("test data.csv --seed 3 --json").json["test"] == found["test"]
    assert rpurn("test data.csv --seed 3 --lam fit.nc --json").json["test"] == found["urn_test"]


@pytest.mark.slow
def test_groups_are_compared_unless_another_null_is_given(rpurn):
    frame = pd.read_csv("data.csv")
    frame["arm"] = frame["cluster"].isin(["north", "west"]).map({True: "new", False: "old"})
    frame.to_csv("arms.csv", index=False)
    counts = frame.groupby(["arm", "cluster", "category"]).size().rename("count").reset_index()
    counts.to_csv("totals.csv", index=False)
    columns = "--category category --cluster cluster --group arm --json"
    found = rpurn(f"analyze arms.csv {columns} --no-check --table out.csv --report out.html").json
    test = found["test"]
    assert [(x["group"], x["n"]) for x in test["groups"]] == [("new", 750), ("old", 750)]
    assert list(test["differences"][0])[:4] == ["group", "reference", "category", "difference"]
    assert (len(test["shares"]), found["urn_test"]) == (6, None)
    assert pd.read_csv("out.csv")["group"].tolist() == ["new", "old"]
    assert "Each group&#39;s shares" in Path("out.html").read_text("utf-8")
    assert rpurn(f"test totals.csv --counts {columns}").json["test"] == test
    for source in ("arms.csv", "totals.csv --counts --lam 2"):
        assert "groups" not in rpurn(f"test {source} {columns} --p0 common").json["test"]


def test_complete_pooling_warns_once(rpurn):
    status, out, err = rpurn("analyze data.csv --pooling complete --no-check")
    assert (status, err) == (0, "")
    assert " ".join(out.split()).count("Lambda comes from a fit with complete pooling") == 1
    assert "Check:" not in out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_with_an_earlier_period_lambda_comes_from_both(rpurn):
    frame = pd.read_csv("data.csv")
    frame[frame["step"] < 150].to_csv("before.csv", index=False)
    frame[frame["step"] >= 150].to_csv("now.csv", index=False)
    found = rpurn("analyze now.csv --earlier before.csv --pooling complete --no-check --json").json
    now, before = (rp.read(x, "category", "cluster", "step") for x in ("now.csv", "before.csv"))
    expected = rp.chi2_test(now, earlier=before, lam="fit")
    assert found["fit"]["pooling"] == "complete"
    assert found["urn_test"]["lam"] == pytest.approx(expected.lam)
    assert found["urn_test"]["pvalue"] == pytest.approx(expected.pvalue)
    assert any("a fit of both periods" in x for x in found["warnings"])


@pytest.mark.slow
def test_fit_prints_its_priors_and_writes_every_parameter(rpurn):
    status, out, _ = rpurn("fit data.csv --table out.csv")
    assert status == 0
    assert "Priors: beta ~ Uniform(0, 1)" in out
    assert "p0[north, good]" in pd.read_csv("out.csv", index_col="parameter").index


@pytest.mark.slow
def test_demo_credits_its_data(rpurn):
    status, out, _ = rpurn("demo --no-check --pooling complete")
    assert status == 0
    assert "NOAA" in out
    assert "(6.918 on 3 df)" in " ".join(out.split())


@pytest.mark.slow
def test_the_demo_alone_shows_a_false_difference_and_a_real_one(rpurn):
    status, out, _ = rpurn("demo")
    verdicts = re.findall(r"(Pearson|Corrected): .*, (rejected|not rejected)", out)
    assert (status, [x[1] for x in verdicts]) == (
        0,
        ["rejected", "not rejected", *["rejected"] * 2],
    )
    pearson, corrected = map(
        int, re.findall(r"(?:difference|test) in (\d+)%", " ".join(out.split()))
    )
    assert corrected <= stats.binom.ppf(0.999, 200, 0.05) / 2 < 50 < pearson
    assert "NOAA" in out
    assert "nycflights13" in out


@pytest.mark.slow
def test_a_formula_names_the_columns_to_read(rpurn):
    frame = pd.read_csv("data.csv")
    frame["Day part"] = np.where(
        frame["category"].eq("good") ^ (frame["step"] % 3 == 0), "am", "pm"
    )
    frame.sample(frac=1, random_state=0).to_csv("days.csv", index=False)
    line = "analyze days.csv --category category --pooling complete --no-check --json --memories 2"
    more = "--cluster cluster --order step --save fit.nc --report out.html --covariates step"
    prior = "--prior", "coefficient=Normal(0,1)"
    found = rpurn(f"{line} {more}", "--formula", "`day part`", *prior).json
    assert (found["fit"]["memories"], found["fit"]["formula"]) == (2, "`day part`")
    assert found["parameters"]["coefficient"]["day part[T.pm]"]["good"]["upper"] < -0.5
    assert list(rp.load("fit.nc").data.covariates) == ["step", "day part"]
    assert "What the covariates do" in Path("out.html").read_text("utf-8")


def test_model_flags_reach_the_fit(data):
    line = (
        "fit x --prior beta=Beta(8,2) --prior alpha=0.5 --prior p0=dirichlet(1,2,3) --seed 7 "
        "--pin b0_total=2 --B0 good=1,bad=4,fair=0 --memory-by-cluster --sampler nuts "
        "--chains 2 --draws 1e2 --pooling none"
    )
    options = inputs.fit_options(build_parser().parse_args(shlex.split(line)), data)
    priors = options.pop("priors")
    assert priors["beta"].mean == pytest.approx(0.8)
    assert priors["alpha"] == 0.5
    assert isinstance(priors["p0"], distributions.Dirichlet)
    assert priors["p0"].concentration.tolist() == [1, 2, 3]
    assert options == {
        "pooling": "none",
        "seed": 7,
        "pin": {"b0_total": 2},
        "B0": {"good": 1, "bad": 4, "fair": 0},
        "memory_by_cluster": True,
        "memories": 1,
        "formula": None,
        "clock": False,
        "reinforcement": None,
        "sampler": "nuts",
        "num_chains": 2,
        "num_draws": 100,
    }


def test_one_cluster_is_pooled_completely():
    flags = build_parser().parse_args(["fit", "x"])
    assert inputs.fit_options(flags, rp.Sequences.from_arrays([0, 1]))["pooling"] == "complete"


@pytest.mark.parametrize(
    ("p0", "expected"),
    [
        ("uniform", [50, 50]),
        (".7,.3", [70, 30]),
        ("no=.3,yes=.7", [70, 30]),
        ("p0.csv", [[50, 50], [40, 60], [90, 10]]),
        ("common", COUNTS.mean(0)),
    ],
)
def test_each_p0(rpurn, p0, expected):
    Path("p0.csv").write_text("shop;no;yes\nwest;0,1;0,9\nnorth;0,5;0,5\nsouth;0,6;0,4\n")
    test = rpurn(f"test counts.csv --counts --lam 2 --json --p0 {p0}").json["test"]
    statistic = stats.chisquare(COUNTS, np.broadcast_to(expected, (3, 2)), axis=1).statistic.sum()
    assert test["statistic"] == pytest.approx(statistic)
    assert test["pvalue"] == pytest.approx(stats.chi2.sf(statistic / 2, test["df"]))


def test_a_benchmark_and_an_earlier_table(rpurn):
    pair = stats.chi2_contingency(COUNTS[:2], correction=False).statistic
    test = rpurn("test counts.csv --counts --lam 1 --json --benchmark north").json["test"]
    assert test["clusters"][0]["statistic"] == pytest.approx(pair)
    Path("old.csv").write_text("shop,no,yes\nsouth,40,60\n")
    found = rpurn("test counts.csv --counts --lam 1 --json --earlier old.csv").json
    assert found["test"]["statistic"] == pytest.approx(pair)
    assert "one period only" in found["warnings"][0]


def test_lambda_from_an_urn_or_the_clusters(rpurn):
    def lam(source):
        return rpurn(f"test counts.csv --counts --json --lam {source}").json["test"]["lam"]

    assert lam("alpha=1.5,beta=0.6,b0_total=6") == pytest.approx(2.503378378378, rel=1e-11)
    assert lam("alpha=0.05,beta=0.98 --finite") == pytest.approx(4.31479632945598)
    assert lam("clusters") == pytest.approx(stats.chi2_contingency(COUNTS).statistic / 2)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("a\tb\ta\nb\tb\n", "--wide --no-header --delimiter tab"),
        ("x\tn\na\t2\nb\t3\n", "--count n --header --decimal ."),
        ("x;t\na;1/2/2024\na;2/1/2024\n;3/1/2024\n" + "b;1/3/2024\n" * 3, "--date-order dmy"),
        ("é\nb\né\nb\nb\n", "--no-header --reverse --encoding cp1252 --categories é,b"),
    ],
)
def test_reader_flags(rpurn, text, flags):
    Path("odd.txt").write_text(text, "cp1252")
    found = rpurn(f"test odd.txt --lam 1 --json {flags}").json
    assert (found["data"]["observations"], len(found["data"]["categories"])) == (5, 2)
