"""The posterior as a Gibbs sweep, whose work follows the observations however many the categories.

Each repeat of a colour in a cluster came from b0 or from the memory. A sweep has five steps.

1. Draw p0 in the cells that have repeats.
2. Move alpha and beta, given p0.
3. Draw which repeats came from b0. From here on p0 is integrated out.
4. Move the concentration, on the Dirichlet-multinomial of the counts from b0.
5. Draw how many tables those counts open in a Chinese restaurant, and from them the common mean.

Only the last costs anything in k. But a memory as long as a cluster looks like a p0 of its own, and
then p0 pins the shared parameters to a sliver of their posterior. So a *joint* sweep replaces steps
2 and 4 by moves of them all, in which a short cluster's p0 is integrated out, and a long one's is
carried along. Arrays have a row for each chain.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from rpurn_jax._core.devices import spans_processes
from rpurn_jax._core.ragged import Ragged, of_rows
from rpurn_jax._fit.density import shared_parameters
from rpurn_jax._fit.marginal import LONGEST, Marginal
from rpurn_jax._fit.repeats import Memory, Repeats, sums_by
from rpurn_jax._model.parameters import prior_of
from rpurn_jax._model.specification import Specification
from rpurn_jax._sampling.gibbs import Move, Weighed

_JOINT_MOVES = 2


def obstacle(spec: Specification, mesh: Mesh | None) -> str | None:
    """Say why the model has no such sweep, if so."""
    obstacles = {
        "it runs in one process": spans_processes(mesh),
        "it knows no formula, clock or reinforcement": bool(spec.task.inputs),
        "it needs clusters that start empty and share one memory": not (
            spec.shares_totals and spec.task.starts_empty
        ),
        "it needs a Dirichlet prior on p0": not spec.has_dirichlet_prior,
        "it needs beta <= 1": spec.beta_above_one,
    }
    return next((reason for reason, holds in obstacles.items() if holds), None)


class _Urn(NamedTuple):
    """The shared parameters at a position: what to record, and the memories in units of |b0|."""

    position: np.ndarray
    log_prior: np.ndarray
    values: dict[str, np.ndarray]
    alpha: np.ndarray
    beta: np.ndarray

    def weighed(self, log_likelihood: np.ndarray, *extra: object) -> Weighed:
        return Weighed(self.position, self.log_prior + log_likelihood, (self, *extra))


class _State(NamedTuple):
    """`mean` is the common mean, or with complete pooling p0. `memory` is kept if it is known."""

    urn: _Urn
    mean: np.ndarray
    from_b0: np.ndarray
    lp: np.ndarray
    memory: Memory | None = None


class Conditionals:
    """A model for `_sampling/gibbs.py`."""

    def __init__(self, spec: Specification, data: Ragged) -> None:
        self._pooling, self._data = spec.pooling, data
        self._prior = np.asarray(prior_of(spec, "p0", data.num_colours).concentration)
        # The other shared parameters come from the table, where a fixed p0 costs nothing.
        halves, pooling = np.full(2, 0.5), "partial" if spec.pooling == "partial" else "complete"
        without_p0 = dataclasses.replace(
            spec, priors=spec.priors | {"p0": halves}, num_colours=2, pooling=pooling
        )
        sizes, self._shared = shared_parameters(without_p0, halves)
        names = np.array([name for name, size in sizes for _ in range(size)], str)
        self._columns = {name: np.flatnonzero(names == name) for name, _ in sizes}
        self._of_memory, self._of_spread = (
            tuple(np.flatnonzero((names == "concentration") == x).tolist()) for x in (False, True)
        )
        # As coordinates: logits of beta, w and the spread, or logarithms under a user's prior.
        alike = 6.0 if "concentration" in spec.priors else -3.0
        self._long_memory = {"beta": 5.0, "alpha": 4.0, "b0_total": 4.0, "concentration": alike}
        self._repeats = repeats = Repeats(data, spec.pooling == "complete")
        self._by_colour = _Tally(repeats.colours, repeats.sizes)
        self._by_cluster = _Tally(0 * data.lengths, data.lengths - 1)
        self.num_terms = int(repeats.sizes.sum())

    def starts(self, rng: np.random.Generator) -> list[_State]:
        """Start once with the repeats put down to the clusters' own p0, and once to the memory."""
        origin, far = np.zeros((2, 1, len(self._of_memory + self._of_spread)))
        for name, coordinate in self._long_memory.items():
            far[:, self._columns.get(name, [])] = coordinate
        mean = _normalised((self._prior + self._repeats.firsts_by_colour)[None])
        return [
            _State(
                self._urn_at(x), mean, rng.binomial(self._repeats.sizes, share)[None], np.zeros(1)
            )
            for x, share in ((origin, 0.9), (far, 0.1))
        ]

    def sweep(self, rng: np.random.Generator, state: _State, move: Move, jointly: bool) -> _State:
        state = (self._move_jointly if jointly else self._move_memory)(rng, state, move)
        if self._pooling == "none":
            return state
        colours, tables = self._repeats.colours, state.from_b0
        if self._pooling == "partial":
            colours, seats, cells = tally = self._by_colour(state.from_b0)
            state = state if jointly else self._move_concentration(state, tally, move)
            weights = self._concentrations(state.urn, state.mean).take(colours, 1)
            if not np.isfinite(weights).all():
                raise ValueError("The concentration ran off to infinity. Give it a proper prior.")
            tables = rng.binomial(cells, weights / (weights + seats))
        counts = self._repeats.firsts_by_colour + sums_by(colours, tables, len(self._prior))
        return state._replace(mean=_normalised(rng.standard_gamma(self._prior + counts)))

    def record(self, state: _State) -> dict[str, np.ndarray]:
        values = state.urn.values | {"position": state.urn.position, "lp": state.lp}
        if self._pooling != "none":
            values["p0" if self._pooling == "complete" else "p0_mean"] = state.mean
        if self._pooling != "complete":
            dtype = np.min_scalar_type(self._repeats.sizes.max(initial=0))
            values["from_b0"] = state.from_b0.astype(dtype)
        return values

    def _urn_at(self, position: np.ndarray) -> _Urn:
        blocks = {name: position[:, x] for name, x in self._columns.items()} or {"": position}
        log_prior, values, *memory, _ = self._shared(blocks)
        values = {name: x for name, x in values.items() if not name.startswith("p0")}
        return _Urn(position, log_prior, values, *(x.reshape(len(position), -1) for x in memory))

    def _concentrations(self, urn: _Urn, mean: np.ndarray) -> np.ndarray:
        """Return those of the Dirichlet law of a p0."""
        if self._pooling == "partial":
            return urn.values["concentration"][:, None] * mean
        return np.broadcast_to(self._prior, (len(urn.position), len(self._prior)))

    def _move_memory(self, rng: np.random.Generator, state: _State, move: Move) -> _State:
        repeats = self._repeats
        p0 = repeats.draw_p0(rng, self._concentrations(state.urn, state.mean), state.from_b0)

        def weigh(urn: _Urn, memory: Memory | None = None) -> Weighed:
            memory = memory or repeats.memory(urn.alpha, urn.beta)
            return urn.weighed(memory.log_likelihood(p0), memory)

        old = weigh(state.urn, state.memory)
        _, lp, (urn, memory) = move(self._of_memory, old, lambda x: weigh(self._urn_at(x)))
        return _State(urn, state.mean, repeats.draw_from_b0(rng, p0, memory), lp, memory)

    def _move_concentration(self, state: _State, tally: tuple, move: Move) -> _State:
        (colours, seats, cells), firsts = tally, self._repeats.firsts_by_row
        totals = firsts + sums_by(self._repeats.rows, state.from_b0, len(firsts)).astype(int)
        _, places, clusters = self._by_cluster(totals - 1)
        shares = state.mean.take(colours, 1)

        def weigh(urn: _Urn) -> Weighed:
            size = urn.values["concentration"][:, None]
            gained = np.vecdot(cells, np.log(size * shares + seats))
            lost = np.vecdot(clusters, np.log(size + places))
            return urn.weighed(gained - lost + (firsts - 1).sum() * np.log(size[:, 0]))

        moved = move(self._of_spread, weigh(state.urn), lambda x: weigh(self._urn_at(x)))
        return state._replace(urn=moved.extra[0])

    def _move_jointly(self, rng: np.random.Generator, state: _State, move: Move) -> _State:
        (short, long, is_long), urn = self._by_length, state.urn
        if long:
            memory, prior = long.memory(urn.alpha, urn.beta), self._concentrations(urn, state.mean)
            weigh_long = long.non_centred(rng, prior, memory, state.from_b0[:, is_long])

        def weigh(urn: _Urn) -> Weighed:
            prior = self._concentrations(urn, state.mean)
            total = short(urn.alpha, urn.beta, prior) if short else np.zeros(len(prior))
            if not long:
                return urn.weighed(total)
            own = memory if urn is state.urn else long.memory(urn.alpha, urn.beta)
            of_long, p0 = weigh_long(prior, own)
            return urn.weighed(total + of_long, p0, own)

        moved, block = weigh(urn), tuple(range(urn.position.shape[1]))
        for _ in range(_JOINT_MOVES):
            moved = move(block, moved, lambda x: weigh(self._urn_at(x)))
        (urn, *of_long), from_b0 = moved.extra, np.empty_like(state.from_b0)
        if long:
            from_b0[:, is_long] = long.draw_from_b0(rng, *of_long)
        if short:
            prior = self._concentrations(urn, state.mean)
            from_b0[:, ~is_long] = short.draw_from_b0(rng, urn.alpha, urn.beta, prior)
        return _State(urn, state.mean, from_b0, moved.log_density)

    @functools.cached_property
    def _by_length(self) -> tuple[Marginal | None, Repeats | None, np.ndarray]:
        """The short clusters and the long ones, if there are any, and the cells of the long."""
        is_long = (self._data.lengths > LONGEST) | (self._pooling == "complete")
        if is_long.all():
            return None, self._repeats, is_long[self._repeats.rows]
        short, long = (of_rows(self._data, np.flatnonzero(x)) for x in (~is_long, is_long))
        carried = Repeats(long) if is_long.any() else None
        return Marginal(short, points=2), carried, is_long[self._repeats.rows]


class _Tally:
    """Counts how many of some whole numbers, in each group, are at least 1, at least 2 and so on.

    A sum of log rising factorials then has a term for each count, and not for each number.
    """

    def __init__(self, groups: np.ndarray, bounds: np.ndarray) -> None:
        widths = np.zeros(groups.max(initial=0) + 1, int)
        np.maximum.at(widths, groups, bounds + 1)
        starts = widths.cumsum() - widths
        self._offsets, self._groups = starts[groups], np.arange(len(widths)).repeat(widths)
        self._levels = np.arange(widths.sum()) - starts[self._groups]
        self._ends = np.bincount(groups, minlength=1).cumsum()[self._groups]

    def __call__(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the groups and the levels that any row reaches, and each row's counts there."""
        at = np.array([np.bincount(self._offsets + x, None, len(self._ends)) for x in numbers])
        reach = self._ends - at.cumsum(1) + at
        kept = np.flatnonzero(reach.any(0) & (self._levels > 0))
        return self._groups[kept], self._levels[kept], reach.take(kept, 1)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return np.maximum(weights / weights.sum(1, keepdims=True), np.finfo(float).tiny)
