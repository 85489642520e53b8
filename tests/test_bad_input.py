"""Junk in any argument of a public function raises a ValueError that names the argument."""

import inspect
import re

import jax
import numpy as np
import pytest

import rpurn_jax as rp
from tests.test_docstrings import FUNCTIONS

JUNK = (object(), "junk", [[None], [2j, 3]], {"a": None}, 1j)
SPECIAL_URNS = {
    **dict.fromkeys(("theory.psi_limit", "theory.psi_limit_interval"), rp.Urn(1, 2, [1, 1, 1])),
    "theory.absorption_probabilities": rp.Urn(1, 0.5, [0, 0, 0], [1, 1, 1]),
    "theory.transition_matrix": rp.Urn(1, 0, [1, 1, 1]),
    "theory.polya_log_pmf": rp.Urn(1, 1, [1, 1, 1]),
    "theory.polya_variance_factor": rp.Urn(1, 1, [1, 1, 1]),
}
# The reader's arguments have a sweep of their own, in tests/read.
NAMES = [x for x in FUNCTIONS if x not in ("read", "example_data", "Sequences.from_arrays")]


def names(message, argument):
    """Whether the argument is the message's subject, or is spelt as a keyword in it."""
    subject = rf"^(For |The |(A|The) name in )?{argument}[ ,\[]"
    return bool(re.search(rf"{subject}|\b{argument}=", message))


def test_a_passing_mention_does_not_name_an_argument():
    assert names("f must be a function.", "f")
    assert names("Give either data or counts=.", "counts")
    for message, argument in (
        ("fit must be a function of the draws.", "f"),
        ("The data's covariates are none.", "data"),
        ("urn_a must be an urn.", "urn"),
        ("Pass num_draws=.", "draws"),
    ):
        assert not names(message, argument)


@pytest.mark.parametrize("name", NAMES)
def test_junk_is_refused(name, data, complete_fit):
    urn = SPECIAL_URNS.get(name, rp.Urn(0.6, 0.7, [0.5, 0.3, 0.2]))
    good = {
        **dict.fromkeys(("urn", "urn_a", "urn_b"), urn),
        **dict.fromkeys(("fit", "self"), complete_fit),
        **dict.fromkeys(("A1", "A2", "A_P", "covariance"), np.eye(2) / 2),
        "key": jax.random.key(0),
        "data": data,
        "fits": {"a": complete_fit, "b": complete_fit},
        "draws": [0, 1, 2],
        "f": np.sum,
        **({"counts": [3, 4], "p0": [0.5, 0.5]} if name == "lambda_test" else {}),
        "cluster": "east",
        "alternative": [0.4, 0.4, 0.2],
        "beta": 0.5,
        "b0": [1, 1],
        "num_clusters": 4,
        "result": rp.changes(data) if name == "plot.changes" else None,
    }
    function, escaped = FUNCTIONS[name], []
    defaults = {x.name: x.default for x in inspect.signature(function).parameters.values()}
    needed = [x for x in defaults if defaults[x] is inspect.Parameter.empty or x in good]
    arguments = {x: good.get(x, 3) for x in needed}
    # As elsewhere in Python, anything will do for a flag.
    flags = [x for x in defaults if isinstance(defaults[x], bool) or x == "by_cluster"]
    for argument in defaults.keys() - {"self", *flags}:
        # Beside data, any counts at all would be refused.
        others = {"lam": 1} if (name, argument) == ("chi2_test", "counts") else arguments
        for value in JUNK:
            try:
                function(**others | {argument: value})
                escaped.append((argument, value, "accepted"))
            except FileNotFoundError:
                assert (argument, value) == ("path", "junk")
            except Exception as error:
                if not (isinstance(error, ValueError) and names(str(error), argument)):
                    escaped.append((argument, value, repr(error)))
    assert escaped == []
