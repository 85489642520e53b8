import base64
import dataclasses
import re
from xml.etree import ElementTree

import pandas as pd
import pytest
from scipy import stats

import rpurn_jax as rp
from rpurn_jax._data.table import to_table
from rpurn_jax._report.conclusion import conclude, second_opinion
from rpurn_jax._report.methods import methods_paragraph
from rpurn_jax._report.page import as_page


def test_the_page_stands_alone_and_opens_with_its_doubts(findings):
    check = dataclasses.replace(findings.check, warnings=("The urn <loses>.",))
    test = dataclasses.replace(findings.test, warnings=("Memory is <long>.",))
    findings = dataclasses.replace(findings, test=test, check=check)
    page = as_page(findings, "rpurn analyze '<i>.csv'")
    opening, rest = page.split("</header>")
    assert "Read the cautions" in opening
    assert "Memory is &lt;long&gt;." in opening
    assert "percentage points" in opening
    parts = ["<img", "The urn &lt;loses&gt;.", "We tested", "assumes the urn, agrees", "r_hat"]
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


def test_too_few_clusters_give_no_verdict():
    with pytest.warns(rp.SmallSampleWarning):
        test = rp.chi2_test(
            counts=[[95, 5], [4, 96]] * 2 + [[93, 7], [6, 94]], groups=list("ababab")
        )
    assert "too few clusters" in conclude(test).headline


def test_two_clusters_make_one_comparison():
    assert conclude(rp.chi2_test(counts=[[60, 40], [45, 55]], lam=1)).details == []
