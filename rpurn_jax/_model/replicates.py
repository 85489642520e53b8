"""Simulated data sets with the clusters and lengths of a real one.

Pick one of the urn's balls, and ask where it came from: b0, B0, or an earlier observation, whose
colour it has. The answer does not depend on any colour, so it is drawn for all steps at once, and
each observation is then traced back to the ball of b0 or B0 that began its line. That needs no
loop over the steps, so NumPy does it in less time than `simulate` would take to compile.
"""

from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from rpurn_jax._core.host import Parts, decay_rate, of_clusters
from rpurn_jax._core.ragged import clusters_and_steps
from rpurn_jax._core.randomness import threefry_key
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.single_draws import Draw

_MOST_OBSERVATIONS = 2_000_000_000
# A block's arrays stay in a processor's cache.
_BLOCK, _BLOCK_CELLS = 2**15, 2**22
# A hazard that no exponential variable passes.
_CERTAIN = 50


def check_size(name: str, count: int, data: Sequences) -> None:
    if (size := count * len(data.codes)) > _MOST_OBSERVATIONS:
        raise ValueError(
            f"{count:,} data sets would hold {size:,} observations, past the limit of "
            f"{_MOST_OBSERVATIONS:,}. Lower {name}."
        )


def replicates(
    key: Array,
    draws: Sequence[Draw],
    data: Sequences,
    predictors: Predictors,
    one_step: bool = False,
) -> Iterator[Sequences]:
    """Yield one data set for each draw, with the data's covariates and times."""
    if is_improper(draws[0]):
        raise ValueError("An improper prior has no draws, so no data can be simulated from it.")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(threefry_key(key))))
    return map(data._with_codes, replicated_codes(rng, draws, data, predictors, one_step))


def is_improper(draw: Draw) -> bool:
    return any(np.isnan(x).any() for x in jax.tree.leaves(draw))


def replicated_codes(
    rng: np.random.Generator,
    draws: Iterable[Draw],
    data: Sequences,
    predictors: Predictors,
    one_step: bool = False,
) -> Iterator[np.ndarray]:
    """Yield the codes of one data set for each draw.

    With `one_step`, each is drawn given the data's own past, and not the simulated one.
    """
    (clusters, steps), design = clusters_and_steps(data), predictors.design
    parts_of = Parts(data, predictors.context)
    size = _BLOCK if design is None else min(_BLOCK, _BLOCK_CELLS // data.num_colours)
    for draw in draws:
        urn, effects = draw.urn, predictors.effects(draw.values)
        codes, running = np.zeros_like(data.codes), parts_of(urn, effects)
        b0, past, factors = urn.b0, data.codes if one_step else codes, effects.factors
        edges = [_edges(b0), *([_edges(urn.B0[:, 0])] if np.any(urn.B0) else [])]
        if predictors.generalise:
            held = np.diff(running(slice(None)), axis=0)
            hazards = _hazards(urn, effects.at(predictors.context).reinforcement, held, clusters)
        for first in range(0, len(codes), size):
            block = slice(first, first + size)
            cluster, step, own = clusters[block], steps[block], codes[block]
            parts = _chosen_parts(rng, running(block))
            for at, table in zip(parts, edges, strict=False):
                rows = cluster[at] if len(table) > 1 else np.zeros(len(at), int)
                if design and table is edges[0]:
                    table = _edges(b0[rows] * factors[design.rows[first + at]])
                    rows = np.arange(len(at))
                own[at] = _colours(rng, table, rows)
            parents = np.arange(len(own))
            for j, at in enumerate(parts[len(edges) :]):
                if predictors.generalise:
                    chosen = _earlier(rng, hazards[j], first + at) - first
                else:
                    chosen = at - _lags(rng, of_clusters(urn.beta[:, j], cluster, at), step[at])
                # The colours of earlier blocks are already known, as are all of the data's.
                known = np.flatnonzero((chosen < 0) | one_step)
                own[at[known]], chosen[known] = past[first + chosen[known]], at[known]
                parents[at] = chosen
            own[:] = own.take(_ancestors(parents))
        yield codes


def _chosen_parts(rng: np.random.Generator, running: np.ndarray) -> list[np.ndarray]:
    """Return the observations that pick each part of the urn, given the parts' running sums."""
    passed = rng.random(running.shape[1]) * running[-1] >= running[:-1]
    part = passed.sum(0, dtype=np.int8)
    return [np.flatnonzero(part == i) for i in range(len(running))]


def _lags(rng: np.random.Generator, beta: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Draw how far back a ball was added: from 1 to `steps`, in proportion to beta^lag."""
    # At a slower rate the ages would pass the whole numbers that a float can hold.
    rate = np.maximum(decay_rate(beta), 1e-12)
    ages = (rng.standard_exponential(len(steps)) / rate).astype(int)
    # A geometric variable that is wrapped round is a truncated one.
    over = np.flatnonzero(ages >= steps)
    ages[over] %= steps[over]
    return np.where(beta > 1, steps - ages, ages + 1) if (beta > 1).any() else ages + 1


def _hazards(
    urn: Parameters, reinforcement: np.ndarray | None, held: np.ndarray, clusters: np.ndarray
) -> np.ndarray:
    """Return for each memory a running sum, by which `_earlier` walks back through the draws.

    A ball that was in a memory just after a draw is older than that draw with the probability
    exp(-hazard). Whatever fades later fades both alike. `held` has each memory's total before it.
    """
    alpha, beta = (of_clusters(x, clusters).T for x in urn[:2])
    added = alpha if reinforcement is None else alpha * reinforcement
    with np.errstate(all="ignore"):
        hazards = np.fmin(np.log1p(added / (beta * held)), _CERTAIN)
    return np.pad(hazards.cumsum(1), ((0, 0), (1, 0)))


def _earlier(rng: np.random.Generator, hazards: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Draw the observation that added a ball, for each of those that picked one of this memory."""
    spent = np.minimum(rng.standard_exponential(len(at)), _CERTAIN - 1)
    return np.searchsorted(hazards, hazards[at] - spent) - 1


def _ancestors(parents: np.ndarray) -> np.ndarray:
    """Follow each line to the one that is its own parent, twice as far in each round."""
    while not np.array_equal(further := parents.take(parents), parents):
        parents = further
    return parents


def _edges(weights: np.ndarray) -> np.ndarray:
    """Return each row's running shares. The last are exactly 1, which no uniform reaches."""
    running = np.cumsum(weights, axis=1)
    return running / np.where(running[:, -1:] > 0, running[:, -1:], 1)


def _colours(rng: np.random.Generator, edges: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Draw a colour from each of these rows, by bisection in all of them at once."""
    uniforms, flat, remaining = rng.random(len(rows)), edges.ravel(), edges.shape[1]
    starts = rows * remaining
    places = starts.copy()
    while half := remaining // 2:
        places += half * (flat[half - 1 :].take(places) <= uniforms)
        remaining -= half
    return places - starts
