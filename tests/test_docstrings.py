"""Every public function says what it takes and returns, and shows an example that runs."""

import contextlib
import doctest
import inspect
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rpurn_jax as rp

METHODS = ("Sequences.from_arrays", "Fit.summary", "Fit.to_arviz", "Fit.get_samples", "Fit.urns")
FUNCTIONS = {
    prefix + name: item
    for prefix, module in (("", rp), ("theory.", rp.theory), ("plot.", rp.plot))
    for name in module.__all__
    if inspect.isfunction(inspect.unwrap(item := getattr(module, name)))
} | {path: getattr(getattr(rp, path.split(".")[0]), path.split(".")[1], None) for path in METHODS}
WITH_EXAMPLES = FUNCTIONS | {x: getattr(rp, x) for x in ("Urn", "MultiscaleUrn", "RescaledPolya")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_and_result_are_described_and_typed(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    arguments = [x for x in signature.parameters.values() if x.name != "self"]
    section = re.search(r"^Args:\n((?:    .*\n)+)", text + "\n", re.MULTILINE)
    heads = re.findall(r"^    (\w[\w, ]*):", section[1] if section else "", re.MULTILINE)
    assert sorted(", ".join(heads).split(", ") if heads else []) == sorted(
        x.name for x in arguments
    )
    assert "\nReturns:\n" in text or signature.return_annotation is None
    types = [signature.return_annotation, *(x.annotation for x in arguments)]
    assert not [x for x in types if re.search(r"^(typing\.)?Any\b|_empty", str(x))]


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = inspect.getdoc(WITH_EXAMPLES[name]), {"jax": jax, "np": np, "rp": rp}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert any(x.want for x in example.examples)
    # Seattle's rain has a season, which the urn lacks.
    expected = pytest.warns(rp.MisfitWarning) if "rp.check(" in text else contextlib.nullcontext()
    with jax.numpy_rank_promotion("allow"), expected:
        failed, _ = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert not failed
