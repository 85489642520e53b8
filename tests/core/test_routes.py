"""One table of cases holds every accelerator to the scan in `step.py`, in every regime.

The scan itself is held to exact fractions.
"""

import functools
import itertools
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rpurn_jax as rp
from rpurn_jax._core import host, packing, paths, simulate, step
from rpurn_jax._core.effects import Context, Effects
from rpurn_jax._core.likelihood import Likelihood
from rpurn_jax._core.paths import by_row
from rpurn_jax._core.ragged import clusters_and_steps, in_rows
from rpurn_jax._core.routes import Task, choose_route
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import Parameters
from tests.reference import REGIMES, exact_probability, multiscale_probability

pytestmark = pytest.mark.usefixtures("x64")


def one(alpha, beta, b0, B0=None):
    return Parameters(*map(np.array, ([alpha], [beta], b0)), B0 and np.array([B0]))


def two(alpha, beta):
    return Parameters(*map(np.array, (alpha, beta, [1.0, 2.0, 3.0])))


def stacked(urns):
    return jax.tree.map(lambda *x: np.stack(x), *urns)


ANY = [one(*fields) for fields in REGIMES.values()]
ANY += [one(0.4, beta, [1, 2, 0.5], [3.0, 0, 1]) for beta in (0.97, 0.9999, 1.001)]
ANY += [one(0.0, 0.99, [0.0, 0, 0], [1.0, 2, 1]), one(1e-9, 0.5, [1e-12, 1, 1], [0.0, 0, 0])]
WITH_B0 = [urn for urn in ANY if urn.b0.any()]
IN_RANGE = [urn for urn in ANY if urn.beta <= 1 and urn.b0.all()]
# The urns of a kind have the same shapes, so each case compiles once.
URNS = {
    "any": ANY,
    "in range": IN_RANGE,
    "empty": [urn._replace(B0=None) for urn in IN_RANGE],
    "two": [two([1.5, 0.5], [0.2, 0.99]), two([1.5, 0.5], [0.0, 1]), two([0.0, 2], [0.5, 0.5])],
    "empty by cluster": [stacked([urn._replace(B0=None) for urn in IN_RANGE[:4]])],
    "two with B0": [
        two([1.5, 0.5], beta)._replace(B0=np.array([[4.0, 0, 1], [0, 2, 1]]))
        for beta in ([0.2, 0.99], [0.0, 1])
    ],
    "by cluster": [stacked(ANY[i : i + 4]) for i in (0, 4, 8, 10)],
    "with b0 by cluster": [stacked(WITH_B0[i : i + 4]) for i in (0, 4, 8)],
    "two by cluster": [stacked([two([1.5, x], [0.2, x]) for x in (0.0, 0.5, 0.99, 1.0)])],
}


def ragged(lengths):
    """Return sticky draws without colour 1, which one regime cannot draw."""
    rng = np.random.default_rng(0)
    codes = rng.choice([0, 2], sum(lengths))
    codes[1::2] = codes[:-1:2]
    return rp.Sequences(codes, lengths, range(3))


# A few long paths are cut into lanes, and many are not.
LONG, WIDE = ragged([901, 1, 300, 40]), ragged([30, 7] * 25)
FACTORS = np.random.default_rng(1).gamma(2, size=(5, 3))
SHARED = Task(same_b0=True, same_totals=True)
KNOWN = SHARED._replace(in_range=True, starts_empty=True)
COVARIATES = frozenset({"factors"})
BY_STEP = frozenset({"reinforcement", "retention"})
TABLE = {
    "p0": FACTORS,
    "factors": FACTORS,
    "reinforcement": np.array([1, 0, 2.5, 0.3, 1]),
    "retention": np.array([0.9, 1, 0.5, 1.5, 1.45]),
}
# Sequences take their retentions from a clock.
GAPS, RATE = np.array([0.3, 0, 2, 1e-3, 0.05]), np.array(0.4)


class Case(NamedTuple):
    """A task that leads to a route. With `as_array`, the data go in as padded, traced codes."""

    route: str
    urns: str
    task: Task
    data: rp.Sequences = LONG
    as_array: bool = False


CASES = [
    Case("forward", "any", Task(), as_array=True),
    Case("forward", "any", Task(inputs=frozenset({"p0"})), as_array=True),
    Case("forward", "any", Task(inputs=frozenset({"p0"}), by_step=True), WIDE, as_array=True),
    Case("forward", "two", Task(inputs=frozenset({"p0"})), WIDE, as_array=True),
    Case("forward", "by cluster", Task()),
    Case("forward", "by cluster", Task(by_step=True)),
    Case("forward", "two by cluster", Task()),
    Case("forward", "empty", KNOWN._replace(by_step=True), WIDE),
    Case("forward", "two with B0", Task()),
    Case(
        "adjoint", "any", Task(inputs=BY_STEP | {"p0"}), ragged([1301, 1, 300, 40]), as_array=True
    ),
    Case("adjoint", "two with B0", Task(inputs=frozenset({"retention"})), WIDE),
    Case("adjoint", "by cluster", Task(inputs=frozenset({"reinforcement"}))),
    Case("fused", "in range", KNOWN._replace(starts_empty=False)),
    Case("fused", "two", KNOWN),
    Case("fused", "empty", KNOWN._replace(inputs=COVARIATES)),
    Case("fused", "two", KNOWN._replace(inputs=COVARIATES, by_step=True)),
    Case("fused_if_valid", "any", SHARED, ragged([20_000, 1, 300, 40])),
    Case("fused_if_valid", "any", SHARED, ragged([5000] + [2] * 15)),
    Case("packed", "with b0 by cluster", Task(inputs=COVARIATES, by_step=True)),
    Case("packed", "two with B0", Task(inputs=COVARIATES)),
    Case("packed", "two by cluster", Task(inputs=COVARIATES)),
    Case(
        "packed", "any", Task(inputs=frozenset({"p0"}), by_step=True, platform="gpu"), as_array=True
    ),
    Case("generalised", "empty", KNOWN._replace(inputs=BY_STEP)),
    Case("generalised", "two", KNOWN._replace(inputs=BY_STEP | COVARIATES, by_step=True), WIDE),
    Case(
        "generalised",
        "empty by cluster",
        Task(in_range=True, starts_empty=True, by_cluster=True, inputs=BY_STEP | COVARIATES),
    ),
    Case("scan", "two", Task(inputs=COVARIATES | {"not known"}, by_step=True)),
]


def rows_of(data):
    return np.arange(len(data.codes)) % len(FACTORS)


def context_of(data, names):
    rows = rows_of(data)
    parts = {"factors": rows, "reinforcement": rows, "retention": GAPS[rows]}
    return Context(*(x if name in names else None for name, x in parts.items()))


def effects_of(names):
    parts = {"factors": FACTORS, "reinforcement": TABLE["reinforcement"], "retention": RATE}
    return Effects(*(x if name in names else None for name, x in parts.items()))


def padded_inputs(data, table):
    rows = in_rows(data, rows_of(data))
    codes, mask = packing.pad(data)
    if isinstance(table, Effects):
        retention = None if table.rate is None else jnp.exp(-table.rate * GAPS)
        table = Inputs(None, None, None, table.factors, table.reinforcement, retention)
    return jax.tree.map(lambda x: x[rows], table)._replace(codes=codes, mask=mask)


def terms_by_scan(data, urn, table):
    urns = urn.broadcast_to(data.lengths.shape)
    return jax.vmap(step.log_terms)(urns, padded_inputs(data, table))[clusters_and_steps(data)]


@functools.cache
def weighted_scan(data):
    def total(urn, table, weights):
        return terms_by_scan(data, urn, table) @ weights

    return jax.jit(jax.value_and_grad(total, (0, 1)))


def assert_agree(actual, expected, note):
    actual, expected = (ravel_pytree(x)[0] for x in (actual, expected))
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-7, err_msg=str(note))


def name_of(case):
    options = [*sorted(case.task.inputs), *["by step"] * case.task.by_step]
    return ", ".join(
        [
            case.route,
            "array" if case.as_array else "Sequences",
            case.urns,
            *options,
            f"{len(case.data.lengths)} clusters",
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_value_and_gradient_are_those_of_the_scan(case):
    route, urns, task, data, as_array = case
    table = Inputs(**{name: TABLE[name] for name in task.inputs & {*TABLE}})
    # Each term has a weight of its own, so that no error in one can hide in the sum.
    weights = np.random.default_rng(2).uniform(1 - task.by_step, 1, len(data.codes))
    if as_array:
        assert choose_route(task._replace(num_colours=3)) == route
    else:
        table = effects_of(task.inputs)
        arranged = Likelihood.of(data, task, context_of(data, task.inputs))
        assert arranged.route == route

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1))
    def accelerated(urn, table):
        if not as_array:
            values = arranged(urn, table)
        elif task.by_step:
            values = by_row(urn, padded_inputs(data, table), task)[clusters_and_steps(data)]
        else:
            values = by_row(urn, padded_inputs(data, table), task)
        return values @ weights if task.by_step else values.sum()

    for urn in URNS[urns]:
        assert_agree(accelerated(urn, table), weighted_scan(data)(urn, table, weights), urn)


@pytest.mark.slow
@pytest.mark.parametrize("urns", ["any", "two with B0"])
def test_factors_that_are_held_fixed_give_the_scan_too(urns):
    data = ragged([1301, 7] + [30] * 47)
    table = Inputs(**{name: TABLE[name] for name in BY_STEP | {"p0"}})

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1))
    def accelerated(urn, p0):
        return by_row(urn, padded_inputs(data, table._replace(p0=p0))).sum()

    for urn in URNS[urns]:
        value, slopes = weighted_scan(data)(urn, table, np.ones(len(data.codes)))
        assert_agree(accelerated(urn, table.p0), (value, slopes[0], slopes[1].p0), urn)


@pytest.mark.slow
def test_what_a_gpu_runs_in_place_of_forward_is_the_scan_too(monkeypatch):
    def elsewhere(function, *arguments, off_cpu):
        return off_cpu(*arguments)

    def total(urn, table):
        return by_row.__wrapped__(urn, padded_inputs(LONG, table)).sum()

    monkeypatch.setattr(paths, "in_float64", elsewhere)
    accelerated, table = jax.jit(jax.value_and_grad(total, (0, 1))), Inputs(p0=FACTORS)
    for urn in URNS["any"]:
        expected = weighted_scan(LONG)(urn, table, np.ones(len(LONG.codes)))
        assert_agree(accelerated(urn, table), expected, urn)


@pytest.mark.slow
@pytest.mark.parametrize("k", [9, 401])
def test_many_colours_give_the_scan(k):
    rng = np.random.default_rng(k)
    draws, p0 = rng.integers(k, size=(2, 30)).repeat(2, 1), rng.dirichlet(np.ones(k), 60)
    urn = Parameters(
        np.array([0.4]), np.array([0.9]), rng.gamma(1, size=k), rng.gamma(1, size=(1, k))
    )
    assert choose_route(Task(num_colours=k)) == ("forward" if k == 9 else "packed")

    def scan(urn, inputs):
        return jax.vmap(step.log_terms, (None, 0))(urn, inputs.with_rows(2)).sum(1)

    def both(urn, p0):
        return [
            jax.value_and_grad(lambda *x, f=f: f(x[0], Inputs(draws, p0=x[1]))[1], (0, 1))(urn, p0)
            for f in (by_row, scan)
        ]

    assert_agree(*jax.jit(both)(urn, p0[None] if k == 9 else None), k)


@pytest.mark.parametrize("urns", ["any", "two", "by cluster", "two by cluster"])
@pytest.mark.parametrize("names", [set(), COVARIATES, BY_STEP | COVARIATES], ids=len)
def test_the_host_gives_the_scans_terms(urns, names):
    on_host, table = host.LogTerms(LONG, context_of(LONG, names), slice(None)), effects_of(names)
    scan = jax.jit(functools.partial(terms_by_scan, LONG))
    served = [x for x in URNS[urns] if x.beta.max() <= 1 and (x.b0.any(-1).all() or not names)]
    served = [x._replace(B0=None) for x in served] if names & BY_STEP else served
    assert served
    for urn in served:
        with_rows = urn.each(lambda x, rank: x if x.ndim > rank else x[None])
        assert_agree(on_host(with_rows, table), scan(urn, table), urn)


@pytest.mark.parametrize("urns", ["any", "two"])
def test_the_host_ends_where_the_scan_does(urns):
    data = ragged([40])
    clusters, steps = clusters_and_steps(data)

    @jax.jit
    def next_psi(urn, codes):
        return step.predictive(urn, step.filter_path(urn, Inputs(codes))[0], Inputs())

    for urn in URNS[urns]:
        last = host.final_urn(urn.each(lambda x, _: x[None]), data, clusters, steps[::-1])
        weights = last.b0[0] + last.B0[0].sum(0)
        assert_agree(weights / weights.sum(), next_psi(urn, data.codes), urn)


@pytest.mark.slow
@pytest.mark.parametrize("urns", ["any", "two", "by cluster"])
def test_the_simulator_draws_what_the_scan_would(urns):
    keys, p0 = jax.random.split(jax.random.key(0), 4), FACTORS[np.arange(100) % 5][None]

    @jax.jit
    def both(urn):
        # The accelerator does not know factors, and these change nothing.
        inputs = Inputs(p0=p0), Inputs(p0=p0, factors=np.ones_like(p0))
        return [
            [simulate.draw(keys, urn, x, 100, counts) for counts in (False, True)] for x in inputs
        ]

    for urn in URNS[urns]:
        jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), *both(urn))


def test_the_scan_and_its_gradient_are_exact():
    draws, nudge = [0, 0, 2, 0, 2, 2, 0], Fraction(1, 10**25)
    scan = jax.jit(
        jax.value_and_grad(lambda urn: step.log_terms(urn, Inputs(jnp.array(draws))).sum())
    )

    def probability(x):
        if len(x) == 8:
            return exact_probability(x[0], x[1], x[2:5], x[5:], draws)
        return multiscale_probability(x[:2], x[2:4], x[4:], draws)

    for urn in URNS["any"] + URNS["two"]:
        point = [Fraction(float(x)) for x in ravel_pytree(urn)[0]]
        p = probability(point)
        moved = [
            probability([x + nudge * (i == j) for j, x in enumerate(point)])
            for i in range(len(point))
        ]
        expected = np.log(float(p)), [float((x - p) / nudge / p) for x in moved]
        np.testing.assert_allclose(ravel_pytree(scan(urn))[0], np.hstack(expected), 1e-9, 1e-10)


def test_every_accelerator_declines_an_input_that_it_does_not_know():
    flags = itertools.product([False, True], repeat=6)
    others = itertools.product(
        ["once", "few", "many"], [None, 100, 10**6], ["cpu", "gpu"], [2, 500]
    )
    tasks = [
        Task(
            *flag[:5],
            calls,
            num_colours=k,
            num_draws=draws,
            platform=platform,
            across_processes=flag[5],
        )
        for flag, (calls, draws, platform, k) in itertools.product(flags, others)
    ]
    assert {*map(choose_route, tasks)} == {"host", "fused", "fused_if_valid", "forward", "packed"}
    routes = {choose_route(x._replace(inputs=BY_STEP)) for x in tasks}
    assert routes == {"host", "generalised", "adjoint", "scan"}
    with_B0 = {choose_route(x._replace(inputs=BY_STEP, starts_empty=False)) for x in tasks}
    assert with_B0 == {"adjoint", "scan"}
    assert {choose_route(x._replace(inputs=frozenset({"new"}))) for x in tasks} == {"scan"}


def test_an_input_that_the_route_was_not_chosen_for_is_refused():
    with pytest.raises(TypeError, match="factors"):
        Likelihood.of(LONG, KNOWN)(URNS["empty"][0], Effects(FACTORS))


def test_very_unequal_clusters_are_not_padded():
    data = ragged([5000] + [2] * 5000)
    assert Likelihood.of(data, Task()).size < 4 * len(data.codes)
