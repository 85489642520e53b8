"""Data sets simulated from the posterior or from the prior."""

import itertools
from collections.abc import Mapping

import jax
from jax import Array
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.randomness import threefry_key
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.draws import sample_prior
from rpurn_jax._model.replicates import check_size, replicates
from rpurn_jax._model.single_draws import single_draws
from rpurn_jax._model.specification import MemoryByCluster, Prior, specify


def posterior_predictive(key: Array, fit: Fit, num_draws: int = 100) -> list[Sequences]:
    """Simulate data sets like the fitted one, each from a posterior draw.

    Args:
        key: a JAX random key.
        fit: gives the posterior, and the clusters and their lengths.
        num_draws: the number of data sets.

    Returns:
        The data sets, with the labels, the covariates and the times of the fit's.

    Example:
        >>> fit = rp.fit(rp.example_data("seattle_rain"))
        >>> rp.posterior_predictive(jax.random.key(0), fit, 1)
        [Sequences(observations=1461, clusters=4, categories=['dry', 'wet'])]
    """
    check_fit(fit)
    check_size("num_draws", whole_number("num_draws", num_draws, minimum=1), fit.data)
    draws = single_draws(fit.posterior, num_draws)
    if len(draws) < num_draws:
        draws = list(itertools.islice(itertools.cycle(draws), num_draws))
    return list(replicates(key, draws, fit.data, fit._predictors))


def prior_predictive(
    key: Array,
    data: SequencesLike,
    num_draws: int = 100,
    *,
    pooling: str = "complete",
    priors: Mapping[str, Prior] | None = None,
    pin: Mapping[str, float] | None = None,
    B0: ArrayLike | None = None,
    memory_by_cluster: MemoryByCluster = False,
    memories: int = 1,
    formula: str | None = None,
    clock: bool = False,
    reinforcement: str | None = None,
) -> list[Sequences]:
    """Simulate data sets like `data`, each from a prior draw.

    Args:
        key: a JAX random key.
        data: gives the categories, and the clusters and their lengths.
        num_draws: the number of data sets.
        pooling, priors, pin, B0, memory_by_cluster, memories, formula, clock, reinforcement: as
            in `fit`.

    Returns:
        The data sets, with the labels of `data`.

    Example:
        >>> rp.prior_predictive(jax.random.key(0), rp.example_data("seattle_rain"), 1)
        [Sequences(observations=1461, clusters=4, categories=['dry', 'wet'])]
    """
    data = as_sequences(data)
    check_size("num_draws", whole_number("num_draws", num_draws, minimum=1), data)
    options = memory_by_cluster, memories, formula, clock, reinforcement
    spec = specify(data, pooling, priors, pin, B0, *options)
    prior_key, key = jax.random.split(threefry_key(key))
    draws = single_draws(
        sample_prior(jax.random.key_data(prior_key).tolist(), spec, data, num_draws)
    )
    return list(replicates(key, draws, data, spec.predictors))
