"""Formulas, which formulaic parses and evaluates.

To formulaic, a term may be any Python expression. A formula is saved with a fit, and evaluated
again for a forecast, so here a term may only do arithmetic on columns and call known functions.
"""

import ast
import contextlib
import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._errors import check_type
from rpurn_jax._warnings import FILTERS_LOCK

MOST_TERMS = 500
# formulaic writes out every product of a formula such as (a + b + c) ** 3, before it drops repeats.
_MOST_PRODUCTS = 100_000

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
_CONTEXT = {name: getattr(np, name) for name in _FROM_NUMPY}
# The functions that give many columns, with their arguments after the first.
_CUBIC = ("df", "knots", "lower_bound", "upper_bound")
_BASES = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree", "include_intercept"),
    "cr": _CUBIC,
    "cc": _CUBIC,
}
# Such as resp.rt, but not in quotes or braces, not called, and not NumPy's.
_QUOTED_OR_DOTTED = re.compile(
    r"""`[^`]*`|'[^']*'|"[^"]*"|\{[^}]*\}|"""
    r"(?<![\w.])(?!np\.|contr\.)([^\W\d]\w*(\.\w+)+)(?![\w.]|\s*\()"
)


class Terms(NamedTuple):
    """A column for each term but the intercept, with a row for each distinct row of covariates.

    Attributes:
        rows: each observation's row in `matrix`.
        learnt: formulaic's record of the levels, centres and knots.
    """

    matrix: pd.DataFrame
    rows: np.ndarray
    learnt: Any


def columns_of(formula: str) -> list[str]:
    """Return the names of the covariates that a formula uses, in its order."""
    factors = (factor for term in _parsed(formula) for factor in term.factors)
    return list(dict.fromkeys(name for factor in factors for name in _columns(factor)))


def evaluate(formula: str, fitted: pd.DataFrame, new: pd.DataFrame | None = None) -> Terms:
    """Return the terms on the `new` covariates, or on the `fitted`.

    Levels, centres and knots always come from the fitted ones.
    """
    from formulaic import ModelSpec

    _check_names(formula, list(fitted.columns))
    parsed = _parsed(formula)
    state: dict[str, Any] = {}
    with _blamed_on(formula):
        count = _count_terms(parsed, fitted, state)
    check_count(formula, count)
    terms = _terms(formula, fitted, ModelSpec(parsed, na_action="ignore", transform_state=state))
    return terms if new is None else _terms(formula, new, terms.learnt)


def check_count(formula: str, count: int) -> None:
    if count > MOST_TERMS:
        raise ValueError(
            f"The formula {quoted(formula)} has at least {count:,} terms, past the limit of "
            f"{MOST_TERMS}. Levels and splines count one for each column, and interactions "
            "multiply those."
        )


def distinct_rows(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row first stands, and each row's number among those."""
    rows = np.zeros(len(table), np.int64)
    for _, column in table.items():
        codes, values = pd.factorize(column, use_na_sentinel=False)
        rows, seen = pd.factorize(rows * len(values) + codes)
        if len(seen) == len(rows):
            break
    return np.unique(rows, return_index=True)[1], rows


def coding_of(formula: str, fitted: pd.DataFrame) -> str:
    """Return a digest of the terms, and of the levels, centres and knots that they take from data.

    Where two digests agree, a coefficient means the same.
    """
    with FILTERS_LOCK:
        terms, _, learnt = evaluate(formula, fitted)
    state = [list(terms), sorted(_levels(learnt).items()), sorted(learnt.transform_state.items())]
    text = json.dumps(state, default=lambda x: np.asarray(x).tolist())
    # The order of the rows can change a mean's last digits.
    rounded = json.loads(text, parse_float=lambda x: f"{float(x):.11g}")
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:8]


def _terms(formula: str, covariates: pd.DataFrame, model_spec: Any) -> Terms:
    from formulaic.materializers import PandasMaterializer

    used = covariates[columns_of(formula)]
    first, rows = distinct_rows(used)
    materializer = PandasMaterializer(used.iloc[first].reset_index(drop=True), _CONTEXT)
    with _blamed_on(formula):
        matrix = materializer.get_model_matrix(model_spec)
        # formulaic only warns of an unknown level, and lets it pass for the reference level.
        for name, levels in _levels(matrix.model_spec).items():
            values = pd.Series(materializer.factor_cache[name].values.__wrapped__)
            if unknown := values[~values.isin(levels)].unique().tolist():
                raise ValueError(f"{name} holds {listed(unknown)}, not among {listed(levels, 20)}.")
        terms = pd.DataFrame(matrix).drop(columns="Intercept").astype(float)
    return Terms(terms, rows, matrix.model_spec)


@contextlib.contextmanager
def _blamed_on(formula: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        raise ValueError(f"The formula {quoted(formula)} failed: {_first_line(error)}") from error


def _count_terms(parsed: Any, covariates: pd.DataFrame, state: dict) -> int:
    """Count the terms without building them. If they are few, put centres and knots in `state`.

    Those come from every observation, while the terms need only the distinct rows.
    """
    factors = {x.expr: x for term in parsed for x in term.factors if _columns(x)}
    widths, has_levels = {}, set()
    for expr, factor in factors.items():
        if bases := [_least_width(name, x) for name, _, x in _bases(factor)]:
            widths[expr] = max(bases)
            continue
        values = _factor_values(factor, covariates, state)
        is_coded = getattr(values, "__formulaic_metadata__", None) is not None
        is_coded = is_coded and values.__formulaic_metadata__.kind.value == "categorical"
        values = getattr(values, "__wrapped__", values)
        if is_coded or np.asarray(values[:1]).dtype.kind == "O":
            has_levels.add(expr)
        widths[expr] = max(pd.Series(values).nunique() - 1, 1) if expr in has_levels else 1

    # A term spans every product that leaves out some of its levels, and each counts once.
    spanned: set[frozenset] = {frozenset()}
    count = 0
    for term in parsed:
        own = [x.expr for x in term.factors if x.expr in widths]
        if (alone := math.prod(widths[x] + (x in has_levels) for x in own) - 1) > MOST_TERMS:
            return alone
        for choice in itertools.product(*(((x,), ())[: 1 + (x in has_levels)] for x in own)):
            if (product := frozenset(itertools.chain(*choice))) not in spanned:
                spanned.add(product)
                count += math.prod(widths[x] for x in product)
    if count <= MOST_TERMS:
        for factor in factors.values():
            if any(_bases(factor)):
                _factor_values(factor, covariates, state)
    return count


def _factor_values(factor: Any, covariates: pd.DataFrame, state: dict) -> Any:
    if factor.eval_method.value == "lookup":
        return covariates[factor.expr]
    return _value(factor.expr, {name: covariates[name] for name in _columns(factor)}, state)


def _value(expr: str, columns: dict[str, pd.Series], state: dict | None = None) -> Any:
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    return stateful_eval(expr, TRANSFORMS | _CONTEXT | columns, None, state, None)


def _bases(factor: Any) -> Iterator[tuple[str, str, dict[str, ast.expr]]]:
    """Yield each spline or polynomial in a factor: its name, what it is of, and its arguments."""
    if factor.eval_method.value != "python":
        return
    tree, quoted_names = _tree(factor)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and (name := getattr(node.func, "id", "")) in _BASES:
            given = dict(zip(("x", *_BASES[name]), node.args, strict=False))
            given |= {str(x.arg): x.value for x in node.keywords}
            of = ast.unparse(given.pop("x", ast.Constant(None)))
            yield name, re.sub(r"\w+", lambda x: _spelled(x[0], quoted_names), of), given


def _spelled(name: str, quoted_names: dict[str, str]) -> str:
    return f"`{quoted_names[name]}`" if name in quoted_names else name


def _least_width(name: str, arguments: dict[str, ast.expr]) -> int:
    constant = (x for x in arguments.items() if x[0] in _BASES[name] and not any(_names(x[1])))
    given = {key: _value(ast.unparse(node), {}) for key, node in constant}
    if given.get("df"):
        return int(given["df"]) - bool(given.get("include_intercept"))
    return max(len(given.get("knots") or ()) + int(given.get("degree", 0)), 1)


def guessed_periods(formula: str, covariates: pd.DataFrame) -> list[tuple[str, float, float]]:
    """Return what each cyclic spline without bounds is of, and the ends that it takes from data."""
    found = {}
    for factor in (x for term in _parsed(formula) for x in term.factors):
        for name, of, arguments in _bases(factor):
            bounds = [arguments.get(x) for x in ("lower_bound", "upper_bound")]
            if name == "cc" and not all(bounds):
                values = _value(of, {x: covariates[x] for x in _columns(factor)})
                lower, upper = (
                    default if x is None else _value(ast.unparse(x), {})
                    for x, default in zip(bounds, (values.min(), values.max()), strict=True)
                )
                found[of] = of, lower, upper
    return list(found.values())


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
    # A name such as resp.rt is a column, inside a call too.
    text = _QUOTED_OR_DOTTED.sub(lambda x: f"`{x[1]}`" if x[1] else x[0], formula)
    try:
        if _products(text) > _MOST_PRODUCTS:
            raise ValueError(
                f"it expands to over {_MOST_PRODUCTS:,} products, and may have {MOST_TERMS} terms."
            )
        parsed = formulaic.Formula(text)
    except Exception as error:
        cause = _first_line(error)
        raise ValueError(f"The formula {quoted(formula)} cannot be read: {cause}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"formula must be only the covariates' side, with no '~' or '|', got {quoted(formula)}."
        )
    for left, right in itertools.pairwise(token.token for token in tokenize(text)):
        if right in ("**", "^") and left != ")":
            raise ValueError(
                f"In a formula, {left}{right}2 is only {left} again. For its square, write "
                f"I({left} ** 2)."
            )
    terms = [term for term in parsed if term != "1"]
    if not any(True for term in terms for factor in term.factors for _ in _columns(factor)):
        raise ValueError(f"The formula {quoted(formula)} names no covariate.")
    check_count(formula, len(terms))
    # p0 is an intercept, whether or not the formula has one.
    return formulaic.SimpleFormula([*formulaic.Formula("1"), *terms])


def _products(formula: str) -> int:
    """Return the most products that expanding any part of a formula would write out."""
    from formulaic.parser import DefaultFormulaParser

    # In a loop, since a long sum is a deep tree.
    nodes = [DefaultFormulaParser().get_ast(formula)]
    for node in nodes:
        nodes += getattr(node, "args", ())
    sizes: dict[int, int] = {}
    for node in reversed(nodes):
        parts = [sizes[id(x)] for x in getattr(node, "args", ())]
        symbol = node.operator.symbol if len(parts) == 2 else ""
        if symbol in ("**", "^") and (power := str(node.args[1])).isdigit():
            size = max(parts[0], 2) ** min(int(power), 64)
        else:
            size = math.prod(parts) if symbol == ":" else max(sum(parts), 1)
            size += math.prod(parts) if symbol == "*" else 0
        sizes[id(node)] = min(size, _MOST_PRODUCTS + 1)
    return max(sizes.values())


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
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    tree, quoted_names = _tree(factor)
    return [quoted_names.get(name, name) for name in _names(tree)]


def _tree(factor: Any) -> tuple[ast.expr, dict[str, str]]:
    """Return a factor's expression, and what stands in it for each name in backticks."""
    from formulaic.utils.code import sanitize_variable_names

    quoted_names: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(factor.expr, {}, quoted_names), mode="eval")
    return tree.body, quoted_names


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
                "Compute anything else as a column. A column's name may go in `backticks`."
            )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
