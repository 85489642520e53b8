import base64
import dataclasses
import re
from xml.etree import ElementTree

import pytest

import rpurn_jax as rp
from rpurn_jax._report.conclusion import conclude
from rpurn_jax._report.page import as_page


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_page_stands_alone_and_opens_with_its_doubts(findings):
    check = dataclasses.replace(findings.check, warnings=("The urn <loses>.",))
    page = as_page(dataclasses.replace(findings, check=check), "rpurn analyze '<i>.csv'")
    opening, rest = page.split("</header>")
    assert "This is in doubt" in opening
    assert "The urn &lt;loses&gt;." in opening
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
    conclusion = conclude(rp.chi2_test(counts=[130, 70], lam=lam), doubtful=False)
    assert headline in conclusion.headline
    assert "doubt" not in conclusion.headline
    assert comparison in conclusion.paragraphs[1]
    assert f"about {200 // lam} independent" in conclusion.paragraphs[1]


def test_the_conclusion_names_rejected_clusters():
    test = rp.chi2_test(counts={"north": [52, 48], "south": [90, 10]}, p0="uniform", lam=2)
    assert conclude(test, doubtful=False).paragraphs[-1].endswith("for 1 cluster: south.")
