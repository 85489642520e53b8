"""Formulas, which formulaic parses and evaluates.

To formulaic, a term may be any Python expression. A formula is saved with a fit, and evaluated
again for a forecast, so here a term may only do arithmetic on columns and call known functions.
"""

import ast
import hashlib
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._errors import check_type
from rpurn_jax._warnings import FILTERS_LOCK

_FROM_NUMPY = ("sin", "cos", "sqrt", "abs", "floor", "minimum", "maximum", "where", "clip", "pi")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
FUNCTIONS = (
    *("C", "I", "center", "scale", "poly", "bs", "cr", "cc", "log", "log2", "log10", "exp"),
    *_FROM_NUMPY[:-1],
    *_CONTRASTS,
)
_ATTRIBUTES = {
    "np": {*_FROM_NUMPY, *(name for name, x in vars(np).items() if isinstance(x, np.ufunc))},
    "contr": {"treatment", "sum", "helmert", "diff", "poly"},
}
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.keyword, ast.List, ast.Tuple, ast.Constant)
_SIGNS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


def columns_of(formula: str) -> list[str]:
    """Return the names of the covariates that a formula uses, in its order."""
    factors = (factor for term in _parsed(formula) for factor in term.factors)
    return list(dict.fromkeys(name for factor in factors for name in _columns(factor)))


def evaluate(formula: str, fitted: pd.DataFrame, new: pd.DataFrame | None = None) -> pd.DataFrame:
    """Return a column for each term but the intercept, on the `new` covariates or the `fitted`.

    Levels, centres and knots always come from the fitted ones.
    """
    _check_names(formula, list(fitted.columns))
    terms, learnt = _terms(formula, fitted)
    return terms if new is None else _terms(formula, new, learnt)[0]


def coding_of(formula: str, fitted: pd.DataFrame) -> str:
    """Return a digest of the terms, and of the levels, centres and knots that they take from data.

    Where two digests agree, a coefficient means the same.
    """
    with FILTERS_LOCK:
        terms, learnt = _terms(formula, fitted)
    state = [list(terms), sorted(_levels(learnt).items()), sorted(learnt.transform_state.items())]
    text = json.dumps(state, default=lambda x: np.asarray(x).tolist())
    # The order of the rows can change a mean's last digits.
    rounded = json.loads(text, parse_float=lambda x: f"{float(x):.11g}")
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:8]


def _terms(formula: str, covariates: pd.DataFrame, learnt: Any = None) -> tuple[pd.DataFrame, Any]:
    """Return the terms, and formulaic's record of the levels, centres and knots that they use."""
    from formulaic import ModelSpec
    from formulaic.materializers import PandasMaterializer

    model_spec = learnt or ModelSpec(_parsed(formula), na_action="ignore")
    context = {name: getattr(np, name) for name in _FROM_NUMPY}
    materializer = PandasMaterializer(covariates[columns_of(formula)], context)
    try:
        with np.errstate(all="ignore"):
            matrix = materializer.get_model_matrix(model_spec)
        # formulaic only warns of an unknown level, and lets it pass for the reference level.
        for name, levels in _levels(matrix.model_spec).items():
            values = pd.Series(materializer.factor_cache[name].values.__wrapped__)
            if unknown := values[~values.isin(levels)].unique().tolist():
                raise ValueError(f"{name} holds {listed(unknown)}, not among {listed(levels, 20)}.")
        return pd.DataFrame(matrix).drop(columns="Intercept").astype(float), matrix.model_spec
    except Exception as error:
        raise ValueError(f"The formula {quoted(formula)} failed: {_first_line(error)}") from error


def _levels(model_spec: Any) -> dict[str, list]:
    states = model_spec.encoder_state.items()
    return {name: list(state["categories"]) for name, (_, state) in states if "categories" in state}


def coded_columns(formula: str) -> set[str]:
    """Return the covariates that C() takes as they are."""
    factors = (factor for term in _parsed(formula) for factor in term.factors)
    return {
        x for f in factors for x in _columns(f) if re.match(rf"C\(`?{re.escape(x)}`?[,)]", f.expr)
    }


def levels_in(formula: str, covariates: pd.DataFrame) -> list[str]:
    """Return the covariates that have levels: labels, those that C() codes, and two-valued ones."""
    coded = coded_columns(formula)
    return [
        name
        for name in columns_of(formula)
        if covariates[name].dtype == "category" or covariates[name].nunique() <= 2 or name in coded
    ]


def _parsed(formula: str) -> Any:
    # Imported here, since a fit without a formula should not wait for it.
    import formulaic
    from formulaic.parser.algos.tokenize import tokenize

    check_type("formula", formula, str, "text, such as 'hour + C(carrier)'")
    try:
        parsed = formulaic.Formula(formula)
    except Exception as error:
        cause = _first_line(error)
        raise ValueError(f"The formula {quoted(formula)} cannot be read: {cause}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"formula must be only the covariates' side, with no '~' or '|', got {quoted(formula)}."
        )
    for left, right in itertools.pairwise(token.token for token in tokenize(formula)):
        if right in ("**", "^") and left != ")":
            raise ValueError(
                f"In a formula, {left}{right}2 is only {left} again. For its square, write "
                f"I({left} ** 2)."
            )
    terms = [term for term in parsed if term != "1"]
    if not any(True for term in terms for factor in term.factors for _ in _columns(factor)):
        raise ValueError(f"The formula {quoted(formula)} names no covariate.")
    # p0 is an intercept, whether or not the formula has one.
    return formulaic.SimpleFormula([*formulaic.Formula("1"), *terms])


def _check_names(formula: str, columns: list[str]) -> None:
    """Refuse a column that formulaic would take for something else."""
    mentioned = [x for x in columns if re.search(rf"(?<![\w.]){re.escape(x)}(?![\w(])", formula)]
    plain = [re.sub(r"\W", "_", name) for name in mentioned]
    for name, alias in zip(mentioned, plain, strict=True):
        is_called = re.search(rf"\b{alias}\(", formula)
        if is_called or plain.count(alias) > 1 or name in ("Intercept", "pi", *_CONTRASTS):
            raise ValueError(
                f"In this formula, {quoted(name)} has two meanings. Rename the column."
            )


def _columns(factor: Any) -> list[str]:
    from formulaic.utils.code import sanitize_variable_names

    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted_names: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(factor.expr, {}, quoted_names), mode="eval")
    return [quoted_names.get(name, name) for name in _names(tree.body)]


def _names(node: ast.AST) -> Iterator[str]:
    """Yield the columns in an expression, and refuse anything but arithmetic and known calls."""
    match node:
        case ast.Name(name):
            if name not in ("pi", *_CONTRASTS):
                yield name
        case ast.Attribute(ast.Name(owner), name) if name in _ATTRIBUTES.get(owner, ()):
            pass
        case ast.Call(function, arguments, keywords) if (
            isinstance(function, ast.Attribute) or getattr(function, "id", None) in FUNCTIONS
        ):
            called = [function] if isinstance(function, ast.Attribute) else []
            for part in (*called, *arguments, *keywords):
                yield from _names(part)
        case _ if isinstance(node, _ARITHMETIC + _SIGNS):
            for child in ast.iter_child_nodes(node):
                yield from _names(child)
        case _:
            raise ValueError(
                f"A formula cannot use {quoted(ast.unparse(node))}. It may do arithmetic on "
                f"columns, and call {listed(FUNCTIONS, 30)} and NumPy's elementwise functions. "
                "Compute anything else as a column."
            )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
