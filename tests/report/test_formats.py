import csv
import dataclasses
import io
import json

import numpy as np
import pandas as pd
import pytest

import rpurn_jax as rp
from rpurn_jax._report.formats import as_csv, as_json
from rpurn_jax._report.screen import as_screen

ESTIMATE = "mean sd median lower upper ess_bulk ess_tail r_hat"
TEST = (
    "null statistic df pvalue pearson_pvalue level lam lam_interval lam_source effective_size "
    "method clusters"
)
KEYS = {
    (): "version data fit parameters test urn_test check warnings",
    ("data",): "observations clusters categories",
    ("fit",): "pooling sampler priors scale seed chains draws memories formula clock "
    "reinforcement memory_by_cluster",
    ("parameters",): "alpha beta gamma lam p0",
    ("parameters", "lam"): ESTIMATE,
    ("parameters", "p0", "$5-$10"): ESTIMATE,
    ("test",): TEST,
    ("urn_test",): TEST,
    ("test", "clusters", 0): "cluster n statistic df lam effective_size pvalue holm_pvalue "
    "pearson_pvalue",
    ("check",): "scores kappa lam neighbours",
    ("check", "scores", 0): "name log_score against_urn stderr",
    ("check", "kappa", 0): "lag observed model lower upper",
    ("check", "lam", 0): "batch observed model lower upper",
}


def parsed(findings, **changes):
    return json.loads(as_json(dataclasses.replace(findings, **changes)), parse_constant=pytest.fail)


def test_json_keys_are_pinned(findings):
    whole = parsed(findings)
    for path, keys in KEYS.items():
        record = whole
        for key in path:
            record = record[key]
        assert list(record) == keys.split()


def test_intervals_follow_the_level_and_the_labels(findings):
    found = parsed(findings, level=0.8)["parameters"]["p0"]["<script>x</script>"]
    expected = np.quantile(findings.fit.posterior["p0_mean"][..., 1], [0.1, 0.9])
    assert [found["lower"], found["upper"]] == pytest.approx(expected)


def test_undefined_and_infinite_numbers_are_null(findings):
    posterior = findings.fit.posterior
    fit = dataclasses.replace(findings.fit, posterior=posterior.assign(lam=posterior.lam * np.nan))
    with pytest.warns(rp.MisfitWarning, match="probability 0"):
        test = rp.chi2_test(counts=[5, 5, 1], p0=[0.5, 0.5, 0], lam=1)
    found = parsed(findings, fit=fit, test=test)
    assert set(found["parameters"]["lam"].values()) == {None}
    assert (found["test"]["statistic"], found["test"]["pvalue"]) == (None, 0)


def test_parameters_of_each_cluster_are_summed_up_by_their_median(findings):
    posterior = findings.fit.posterior
    factors = posterior["p0"][0, 0, :, 0].copy(data=[1, 2, 4, 100]).reset_coords(drop=True)
    own = posterior.assign(alpha=posterior["alpha"] * factors)
    findings = dataclasses.replace(
        findings, fit=dataclasses.replace(findings.fit, posterior=own, pooling="none")
    )
    found = parsed(findings)["parameters"]
    assert found["alpha"]["mean"] == pytest.approx(3 * posterior["alpha"].mean().item())
    assert found["p0"] is None
    assert "Each cluster has its own alpha" in " ".join(as_screen(findings).split())


def test_the_text_is_one_screen_with_each_warning_once(findings):
    fit, test = (dataclasses.replace(x, warnings=("Odd.",)) for x in (findings.fit, findings.test))
    text = as_screen(dataclasses.replace(findings, fit=fit, test=test, notes=("Guessed.",)))
    lines = text.split("\n")
    assert len(lines) <= 42
    assert max(map(len, lines)) <= 100
    assert all(line.isprintable() for line in lines)
    parts = ["percentage points", "Warning: Odd.", "Clusters: ", "We tested", "R-hat"]
    assert sorted(parts, key=" ".join(text.split()).index) == parts
    assert lines.count("Warning: Odd.") == lines.count("Note: Guessed.") == 1


def test_only_the_paragraph_on_methods_repeats_a_figure(findings):
    test = dataclasses.replace(findings.test, pvalue=0.123, pearson_pvalue=0.00456)
    text = " ".join(as_screen(dataclasses.replace(findings, test=test)).split())
    answer, methods = text.split("For a methods section")
    assert answer.count("p = 0.123") == methods.count("p = 0.123") == 1
    assert text.count("p = 0.00456") == text.count(f"on {test.df} df") == 1


def test_labels_are_not_formulas_in_csv(findings):
    labels = ["=1+1", "@a", "-2+3", "\t=1", "-1", "a,b"]
    test = rp.chi2_test(counts=pd.DataFrame([[30, 20]] * 6, labels), lam=1)
    rows = csv.DictReader(io.StringIO(as_csv(dataclasses.replace(findings, test=test))))
    assert [row["cluster"] for row in rows] == ["'=1+1", "'@a", "'-2+3", r"\t=1", "-1", "a,b"]
