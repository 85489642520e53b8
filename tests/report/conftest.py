import dataclasses

import pytest

import rpurn_jax as rp
from rpurn_jax._data.table import to_table
from rpurn_jax._model.draws import labelled
from rpurn_jax._report.findings import Findings


@pytest.fixture(scope="session")
def findings(data, partial_fit):
    """A whole analysis, under labels that must stay text."""
    categories = ["$5-$10", "<script>x</script>", "a very long label " * 6]
    clusters = ["=1+1", "\x1b[31mred", "東京", "<b>a very long name</b> " * 6]
    data = rp.Sequences(data.codes, data.lengths, categories, clusters)
    check = rp.check(partial_fit)
    fit = dataclasses.replace(
        partial_fit, data=data, posterior=labelled(partial_fit.posterior, data), warnings=()
    )
    tests = {"test": rp.chi2_test(data), "urn_test": rp.chi2_test(data, lam=fit)}
    return Findings("<i>.csv", to_table("data", data), 0.95, fit=fit, check=check, **tests)
