import base64
import dataclasses
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rpurn_jax as rp
from rpurn_jax._data.table import to_table
from rpurn_jax._display import p_value
from rpurn_jax._report.conclusion import conclude, second_opinion
from rpurn_jax._report.findings import Findings
from rpurn_jax._report.methods import methods_paragraph
from rpurn_jax._report.page import as_page
from rpurn_jax._report.screen import as_screen


def test_the_page_stands_alone_and_opens_with_its_doubts(findings):
    check = dataclasses.replace(findings.check, warnings=("The urn <loses>.",))
    test = dataclasses.replace(findings.test, warnings=("Memory is <long>.",))
    findings = dataclasses.replace(findings, test=test, check=check)
    page = as_page(findings, "rpurn analyze '<i>.csv'")
    opening, rest = page.split("</header>")
    assert "Read the cautions" in opening
    assert "Memory is &lt;long&gt;." in opening
    assert "percentage points" in opening
    but_methods = re.sub("<blockquote>.*</blockquote>", "", page)
    for once in ("Memory is &lt;long&gt;.", p_value(test.pvalue), "Half-life", "&lt;loses&gt;"):
        assert but_methods.count(once) == 1
    parts = ["<img", "We tested", "The urn &lt;loses&gt;.", "assumes the urn, agrees", "r_hat"]
    assert sorted(parts, key=rest.index) == parts
    assert rest.split("<img")[1].split("alt=")[1].startswith('"The shares')
    assert "rpurn analyze &#39;&lt;i&gt;.csv&#39;" in rest
    assert not re.search("<script|<i>|<b>a very|\x1b", page)

    links = re.findall(r'(?:src|href)="([^"#][^"]*)"', page)
    assert len(links) == 5
    for link in links:
        kind, contents = link.split(",")
        assert kind == "data:image/svg+xml;base64"
        picture = ElementTree.fromstring(base64.b64decode(contents))
        assert not picture.findall(".//{*}script")


@pytest.mark.parametrize(
    ("lam", "headline", "comparison"),
    [(1, "larger than chance", "the same verdict"), (10, "can explain", "would have rejected")],
)
def test_the_conclusion_follows_the_corrected_test(lam, headline, comparison):
    conclusion = conclude(rp.chi2_test(counts=[130, 70], lam=lam))
    assert headline in conclusion.headline
    assert "cautions" not in conclusion.headline
    assert comparison in conclusion.comparison
    assert f"about {200 // lam} independent" in conclusion.comparison


def test_the_conclusion_names_rejected_clusters():
    test = rp.chi2_test(counts={"north": [52, 48], "south": [90, 10]}, p0="uniform", lam=2)
    assert conclude(test).details[0].endswith("for 1 cluster: south.")


def test_a_disagreement_with_the_urn_is_explained():
    rejects, accepts = (rp.chi2_test(counts=[130, 70], lam=lam) for lam in (1, 10))
    assert "only if the data is an urn" in second_opinion(accepts, rejects)
    assert "treat the difference as unsettled" in second_opinion(rejects, accepts)


def test_the_conclusion_gives_the_largest_difference_between_groups():
    counts = pd.DataFrame([[60, 40], [30, 70], [64, 36], [34, 66]] * 3, columns=["no", "yes"])
    test = rp.chi2_test(counts=counts, groups=["a", "b"] * 6)
    assert "'yes', which is 30.0 percentage points higher in b than in a" in conclude(test).size


SHOPS = pd.DataFrame([[50, 50], [54, 46], [20, 80]], ["east", "west", "south"], ["no", "yes"])


@pytest.mark.parametrize(
    ("null", "points", "against"),
    [
        ({}, "32.0", "48.0% for the other clusters"),
        ({"p0": [0.55, 0.45]}, "35.0", "45.0% for the hypothesis"),
        ({"benchmark": "west"}, "34.0", "46.0% for the benchmark, west"),
        ({"earlier": SHOPS.assign(no=[50, 54, 120])}, "40.0", "40.0% for the earlier period"),
    ],
)
def test_the_size_of_the_difference_is_given_against_each_null(null, points, against):
    size = conclude(rp.chi2_test(counts=SHOPS, lam=2, **null)).size
    lower, upper = stats.binomtest(40, 50).proportion_ci(method="wilson")
    assert size == (
        f"The clearest difference is {points} percentage points: the share of 'yes' in south is "
        f"80.0% (95% interval {lower:.1%} to {upper:.1%}), against {against}."
    )


def test_the_methods_paragraph_has_the_tests_own_figures(findings):
    test = rp.chi2_test(counts=SHOPS, lam=2)
    table = to_table("counts", SHOPS)
    text = methods_paragraph(dataclasses.replace(findings, test=test, table=table))
    statistic = stats.chi2_contingency(SHOPS).statistic
    assert "300 observations in 3 sequences" in text
    assert f"({statistic:.2f} on 2 df)" in text
    assert f"p = {stats.chi2.sf(statistic / 2, 2):.3g}" in text


def test_the_methods_paragraph_has_the_warnings_without_their_advice():
    counts = np.array([[9, 1], [4, 6], [5, 0]])
    with pytest.warns(rp.SmallSampleWarning):
        test = rp.chi2_test(counts=counts, lam=2)
    warning = "The memory may be long. It may mislead. Longer clusters, or groups=, would do. So."
    test = dataclasses.replace(test, warnings=(*test.warnings, warning))
    text = methods_paragraph(Findings("x", to_table("counts", counts), 0.95, test=test))
    assert "expected counts are under 5" in text
    assert "Merg" not in text
    assert text.endswith("The memory may be long. It may mislead.")


def test_the_page_on_groups_has_only_the_caveats_that_apply():
    counts = np.array([[60, 40], [30, 70], [64, 36], [34, 66]] * 3)
    pages = [
        as_page(Findings("x", to_table("counts", counts), 0.95, test=test), "rpurn")
        for test in (
            rp.chi2_test(counts=counts, groups=[0, 1] * 6),
            rp.chi2_test(counts=counts, lam=2),
        )
    ]
    for caveat in ("time order", "compare groups"):
        assert [caveat in page for page in pages] == [False, True]
    assert "higher in group 1 than in group 0" in pages[0]


@pytest.mark.parametrize(
    ("lower", "upper", "words"),
    [(-0.4, -0.2, "20.0 to 40.0"), (-0.7, 0.1, "70.0 lower to 10.0 higher")],
)
def test_an_interval_runs_the_way_of_its_difference(lower, upper, words):
    test = rp.chi2_test(counts=[[30, 70], [60, 40], [34, 66], [64, 36]] * 3, groups=list("ab") * 6)
    differences = test.differences.assign(lower=lower, upper=upper)
    size = conclude(dataclasses.replace(test, differences=differences)).size
    assert size.endswith(f"30.0 percentage points lower in b than in a (95% interval {words}).")


def test_many_categories_leave_the_screen_and_the_page_short():
    counts = np.full((30, 500), 40)
    counts[:, :6], counts[7, 321] = 80, 400
    test = rp.chi2_test(counts=counts, lam=1)
    findings = Findings("x", to_table("counts", counts), 0.95, test=test)
    screen, page = as_screen(findings), as_page(findings, "rpurn")
    assert len(screen.splitlines()) < 30
    assert page.count("<tr") < 40
    for text in (" ".join(screen.split()), page):
        assert " in cluster 7 is 1.9%" in text
        assert f"494 more ({counts[:, 6:].sum() / counts.sum():.1%})" in text
        assert text.count("--max-categories") == 1


def test_too_few_clusters_give_no_verdict():
    with pytest.warns(rp.SmallSampleWarning):
        test = rp.chi2_test(
            counts=[[95, 5], [4, 96]] * 2 + [[93, 7], [6, 94]], groups=list("ababab")
        )
    assert "too few clusters" in conclude(test).headline


def test_two_clusters_make_one_comparison():
    assert conclude(rp.chi2_test(counts=[[60, 40], [45, 55]], lam=1)).details == []
