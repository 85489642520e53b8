import base64
import dataclasses
import re
from xml.etree import ElementTree

import pandas as pd
import pytest

import rpurn_jax as rp
from rpurn_jax._report.conclusion import conclude
from rpurn_jax._report.page import as_page


def test_the_page_stands_alone_and_opens_with_its_doubts(findings):
    check = dataclasses.replace(findings.check, warnings=("The urn <loses>.",))
    test = dataclasses.replace(findings.test, warnings=("Memory is <long>.",))
    findings = dataclasses.replace(findings, test=test, check=check)
    page = as_page(findings, "rpurn analyze '<i>.csv'")
    opening, rest = page.split("</header>")
    assert "This is in doubt" in opening
    assert "Memory is &lt;long&gt;." in opening
    assert "The urn&#39;s own test agrees" in opening
    assert "about the urn:</b> The urn &lt;loses&gt;." in rest
    assert "rpurn analyze &#39;&lt;i&gt;.csv&#39;" in rest
    assert not re.search("<script|<i>|<b>a very|\x1b", page)

    links = re.findall(r'(?:src|href)="([^"#][^"]*)"', page)
    assert len(links) == 4
    for link in links:
        kind, contents = link.split(",")
        assert kind == "data:image/svg+xml;base64"
        picture = ElementTree.fromstring(base64.b64decode(contents))
        assert not picture.findall(".//{*}script")


@pytest.mark.parametrize(
    ("lam", "headline", "comparison"),
    [(1, "speaks against", "the same verdict"), (10, "is compatible with", "would have rejected")],
)
def test_the_conclusion_follows_the_corrected_test(lam, headline, comparison):
    conclusion = conclude(rp.chi2_test(counts=[130, 70], lam=lam))
    assert headline in conclusion.headline
    assert "doubt" not in conclusion.headline
    assert comparison in conclusion.paragraphs[1]
    assert f"about {200 // lam} independent" in conclusion.paragraphs[1]


def test_the_conclusion_names_rejected_clusters():
    test = rp.chi2_test(counts={"north": [52, 48], "south": [90, 10]}, p0="uniform", lam=2)
    assert conclude(test).paragraphs[-1].endswith("for 1 cluster: south.")


def test_a_disagreement_with_the_urn_is_explained():
    rejects, accepts = (rp.chi2_test(counts=[130, 70], lam=lam) for lam in (1, 10))
    assert "only if the data is an urn" in conclude(accepts, rejects).paragraphs[-1]
    assert "unless the memory outlasts a cluster" in conclude(rejects, accepts).paragraphs[-1]


def test_the_conclusion_gives_the_largest_difference_between_groups():
    counts = pd.DataFrame([[60, 40], [30, 70], [64, 36], [34, 66]] * 3, columns=["no", "yes"])
    test = rp.chi2_test(counts=counts, groups=["a", "b"] * 6)
    assert "of yes: that of b less that of a is +30.0" in conclude(test).paragraphs[-1]
