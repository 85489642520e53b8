"""The user's choice of model, checked and held as a pytree."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, Literal, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike
from numpyro import distributions as dist

from rpurn_jax._core.arguments import (
    as_floats,
    check_choice,
    check_flag,
    check_non_negative,
    is_traced,
    whole_number,
)
from rpurn_jax._core.routes import Task
from rpurn_jax._data.messages import listed, option
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._errors import check_type
from rpurn_jax._model.clock import check_uneven, clock_of
from rpurn_jax._model.covariates import Design, check_near_zero, check_rank, design_of
from rpurn_jax._model.parameters import PARAMETERS, axes_of
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._warnings import FILTERS_LOCK

# A distribution, or a value that fixes the parameter: for b0 and p0, in order or by category.
Prior: TypeAlias = dist.Distribution | ArrayLike | Mapping[Hashable, float]
MemoryByCluster: TypeAlias = bool | Literal["partial"]

POOLINGS = ("complete", "partial", "none")
MOST_MEMORIES = 5
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Specification:
    """A model for clusters of k colours. Numbers are leaves, so changing one compiles nothing.

    Attributes:
        priors: the distributions and fixed values that replace the defaults.
        pin: the value of "b0_total" or of "alpha" that sets the scale; empty if b0 does.
        B0: the given start, if any.
        predictors: the covariates and the times that the model uses.
        long_run: whether B0 = p0 alpha / (1 - beta).
        beta_below_one: whether beta is surely below 1, or None if its range is traced.
        beta_above_one: whether beta can pass 1.
        b0_positive: whether every colour surely has permanent weight.
    """

    priors: dict[str, Any]
    pin: dict[str, Any]
    B0: Any
    predictors: Predictors
    num_colours: int = dataclasses.field(metadata=_STATIC)
    memories: int = dataclasses.field(metadata=_STATIC)
    pooling: str = dataclasses.field(metadata=_STATIC)
    memory_by_cluster: MemoryByCluster = dataclasses.field(metadata=_STATIC)
    long_run: bool = dataclasses.field(metadata=_STATIC)
    beta_below_one: bool | None = dataclasses.field(metadata=_STATIC)
    beta_above_one: bool = dataclasses.field(metadata=_STATIC)
    b0_positive: bool = dataclasses.field(metadata=_STATIC)

    def is_fixed(self, name: str) -> bool:
        return name in self.priors and not isinstance(self.priors[name], dist.Distribution)

    @property
    def design(self) -> Design | None:
        """The terms that move p0, if there is a formula."""
        return self.predictors.design

    @property
    def pools_memory(self) -> bool:
        return self.memory_by_cluster == "partial"

    def pools(self, name: str) -> bool:
        """Return whether each cluster draws its "alpha", or its "beta", around a common one."""
        return self.pools_memory and not self.is_fixed(name)

    def long_run_beta(self, beta: Any) -> Any:
        """Return the beta at which w is taken: 0 where beta can reach 1 and has no long run."""
        known = self.beta_below_one
        return beta * (_is_below_one(self.priors["beta"]) if known is None else known)

    @property
    def centred(self) -> bool:
        """Whether p0 is sampled at the covariates' means. The user's own prior holds at x = 0."""
        return self.design is not None and not {"b0", "p0"} & self.priors.keys()

    def site(self, name: str) -> str:
        """Return the name under which "p0" or "p0_mean" is sampled."""
        return f"{name}_centred" if self.centred else name

    @property
    def shares_totals(self) -> bool:
        """Whether clusters differ in p0 at most, so that they share the total weight."""
        own_size = self.pooling == "none" and "b0" in self.priors
        starts_empty = self.B0 is None and not self.long_run
        own_start = not starts_empty and (self.pooling != "complete" or np.ndim(self.B0) > 1)
        return not (self.memory_by_cluster or own_size or own_start)

    @property
    def clusters_differ(self) -> bool:
        return self.pooling != "complete" or not self.shares_totals

    @property
    def task(self) -> Task:
        """What the model says of its likelihood."""
        return Task(
            same_b0=not self.clusters_differ,
            same_totals=self.shares_totals,
            in_range=self.b0_positive and not self.beta_above_one,
            starts_empty=self.B0 is None and not self.long_run,
            inputs=self.predictors.inputs,
        )

    @property
    def has_dirichlet_clusters(self) -> bool:
        """Whether each cluster draws its p0 from a Dirichlet distribution."""
        return self.pooling == "partial" or (self.pooling == "none" and self.has_dirichlet_prior)

    @property
    def has_dirichlet_prior(self) -> bool:
        """Whether p0, or the clusters' common mean, has one."""
        return "b0" not in self.priors and (
            "p0" not in self.priors or isinstance(self.priors["p0"], dist.Dirichlet)
        )


def specify(
    data: Sequences,
    pooling: str,
    priors: Mapping[str, Any] | None = None,
    pin: Mapping[str, float] | None = None,
    B0: Any = None,
    memory_by_cluster: MemoryByCluster = False,
    memories: int = 1,
    formula: str | None = None,
    clock: bool = False,
    reinforcement: str | None = None,
    predictors: Predictors | None = None,
) -> Specification:
    """Check the options of `model` against each other and the data. Traced values go unchecked.

    `predictors` that have been checked already stand in for the three options before them.
    """
    check_choice("pooling", pooling, POOLINGS)
    check_type("priors", priors, Mapping | None, "a mapping from names to distributions or values")
    if not isinstance(memory_by_cluster, str):
        memory_by_cluster = bool(memory_by_cluster)
    elif memory_by_cluster != "partial":
        raise ValueError(
            f"memory_by_cluster must be False, True or 'partial', got {memory_by_cluster!r}."
        )
    memories = checked_memories(data, memories)
    is_new = predictors is None
    predictors = predictors or checked_predictors(
        data, formula, clock, reinforcement, pooling == "none", memory_by_cluster is True
    )
    checked = {
        name: checked_prior(name, prior, data, memories, predictors)
        for name, prior in (priors or {}).items()
    }
    # With either of these fixed, even gaps can tell the other.
    given = [checked[x] for x in ("beta", "half_life") if x in checked]
    if is_new and predictors.clock and all(isinstance(x, dist.Distribution) for x in given):
        check_uneven(predictors.clock, data)
    if (design := predictors.design) is not None and {"b0", "p0"} & checked.keys():
        at_zero = dataclasses.replace(design, centre=0 * design.centre)
        predictors = dataclasses.replace(predictors, design=at_zero)
    if "b0" in checked and "p0" in checked:
        raise ValueError("priors has both b0 and p0, but b0 decides p0. Keep one.")
    if "concentration" in checked and pooling != "partial":
        raise ValueError(f"concentration belongs to pooling='partial', not {pooling!r}.")

    beta = checked.get("beta")
    highest = 1.0 if beta is None else bounds(beta)[1]
    below_one = None if is_traced(highest) else beta is None or bool(_is_below_one(beta))
    long_run = isinstance(B0, str)
    if long_run:
        check_choice("B0", B0, ["long-run"])
        if below_one is False:
            raise ValueError("B0='long-run' needs beta < 1, but its prior or value reaches 1.")
    elif B0 is not None:
        B0 = checked_values("B0", B0, data, [(data.num_colours,), data.counts.shape])

    pinned = checked_pin(pin, checked, data)
    if memories > 1:
        check_for_several_memories(beta, highest, B0, pinned)
    if predictors.generalise:
        _check_fades("a clock or a reinforcement", highest)
        if B0 is not None:
            raise ValueError("With a clock or a reinforcement the urn starts empty: leave out B0.")

    weights = checked.get("b0", checked.get("p0"))
    has_zero = isinstance(weights, np.ndarray) and not weights.all()
    if has_zero and pooling == "partial":
        raise ValueError("With pooling='partial', a fixed b0 or p0 must be positive throughout.")
    spec = Specification(
        priors=checked,
        pin=pinned,
        B0=None if long_run else B0,
        predictors=predictors,
        num_colours=data.num_colours,
        memories=memories,
        pooling=pooling,
        memory_by_cluster=memory_by_cluster,
        long_run=long_run,
        beta_below_one=below_one,
        beta_above_one=is_traced(highest) or bool(highest > 1),
        b0_positive=not (has_zero or isinstance(weights, jax.Array)),
    )
    check_pooled_memory(spec, highest, data)
    return spec


def checked_memories(data: Sequences, memories: int) -> int:
    if data.num_colours < 2:
        raise ValueError(
            f"The data has only one category, {data.categories[0]!r}, and two are needed. "
            "If others were possible, list them in categories=."
        )
    if (memories := whole_number("memories", memories, minimum=1)) > MOST_MEMORIES:
        raise ValueError(f"memories must be at most {MOST_MEMORIES}, got {memories}.")
    return memories


def checked_predictors(
    data: Sequences,
    formula: str | None,
    clock: bool,
    reinforcement: str | None,
    own_p0: bool,
    own_alpha: bool = False,
) -> Predictors:
    """Evaluate those options, for clusters that may have a p0 or an alpha that is not pooled."""
    check_flag("clock", clock)
    check_type("reinforcement", reinforcement, str | None, "a formula, such as 'I(reward > 0)'")
    design = rewards = None
    with FILTERS_LOCK:
        if formula is not None:
            check_rank(design := design_of(data, formula), data, own_p0)
        if reinforcement is not None:
            try:
                check_rank(rewards := design_of(data, reinforcement), data, own_alpha, "alpha")
                check_near_zero(rewards)
            except ValueError as error:
                raise ValueError(f"In {option('reinforcement')}: {error}") from None
    return Predictors(design, rewards, clock_of(data) if clock else None)


def check_pooled_memory(spec: Specification, highest: Any, data: Sequences) -> None:
    for name in ("alpha", "beta"):
        if f"{name}_spread" in spec.priors and not spec.pools(name):
            raise ValueError(
                f"{name}_spread belongs to {option('memory_by_cluster', 'partial')}, and a {name} "
                "that is not fixed."
            )
    if not spec.pools_memory:
        return
    _check_fades("a pooled memory", highest)
    has_own_totals = spec.pooling == "none" and "b0" in spec.priors and not spec.is_fixed("b0")
    obstacles = {
        "two or more clusters, and the data has one": len(data.lengths) == 1,
        "one memory. For several in each cluster, use True": spec.memories > 1,
        "an alpha or a beta that is not fixed": spec.is_fixed("alpha") and spec.is_fixed("beta"),
        "an alpha for each cluster, so pin b0_total": "alpha" in spec.pin,
        "one |b0| for all clusters, so put the prior on p0 in place of b0": has_own_totals,
    }
    for need in (x for x, is_lacking in obstacles.items() if is_lacking):
        raise ValueError(f"{option('memory_by_cluster', 'partial')} needs {need}.")


def _check_fades(feature: str, highest_beta: Any) -> None:
    if not is_traced(highest_beta) and highest_beta > 1:
        raise ValueError(f"With {feature} beta is at most 1, but its prior or value passes 1.")


def check_for_several_memories(beta: Any, highest: Any, B0: Any, pin: dict[str, Any]) -> None:
    if B0 is not None:
        raise ValueError("Several memories all start empty, so leave out B0.")
    if "alpha" in pin:
        raise ValueError("With several memories there are several alphas, so pin b0_total.")
    _check_fades("several memories", highest)
    if isinstance(beta, np.ndarray) and (np.diff(beta) <= 0).any():
        raise ValueError(f"priors['beta'] must rise from the shortest memory on, got {beta}.")
    limits = jax.tree.leaves(getattr(beta, "support", None))
    if any(np.ptp(x) for x in limits if not is_traced(x)):
        raise ValueError("The priors on the memories' betas must all have the same range.")


def checked_coefficient_prior(prior: Any, data: Sequences, design: Design | None) -> Any:
    if design is None:
        raise ValueError("priors has 'coefficient', but there is no formula.")
    shape, is_law = (len(design.terms), data.num_colours), isinstance(prior, dist.Distribution)
    if is_law and prior.support is not dist.constraints.real:
        raise ValueError(
            "The prior on coefficient must be for single real numbers, as Normal and StudentT "
            f"are, got {type(prior).__name__}."
        )
    given = prior.shape() if is_law else (prior := as_floats("priors['coefficient']", prior)).shape
    if given not in ((), (shape[0], 1), shape):
        raise ValueError(
            f"The prior on coefficient must have shape (), {shape[0], 1} or {shape}, for the terms "
            f"{listed(design.terms, 12)} and the categories, got {given}."
        )
    middle = getattr(prior, "loc", 0) if is_law else prior
    middle = np.broadcast_to(0 if is_traced(middle) else np.asarray(middle), shape)
    if not np.isfinite(middle).all() or (middle.any(1) & (np.ptp(middle, axis=1) == 0)).any():
        raise ValueError(
            "Only differences between categories count, so a term's coefficients cannot all be "
            f"centred on one value but 0. Give priors['coefficient'] finite values, as {shape}."
        )
    return on_host(prior)


def checked_reinforcement_prior(prior: Any, design: Design | None) -> Any:
    if design is None:
        raise ValueError(f"priors has 'reinforcement', which belongs to {option('reinforcement')}.")
    shape, is_law = (len(design.terms),), isinstance(prior, dist.Distribution)
    given = (
        prior.shape() if is_law else (prior := as_floats("priors['reinforcement']", prior)).shape
    )
    if given not in ((), shape) or (is_law and prior.support is not dist.constraints.real):
        raise ValueError(
            "The prior on reinforcement must be for single real numbers, as Normal and StudentT "
            f"are, with shape () or {shape}, for the terms {listed(design.terms, 12)}."
        )
    if not (is_law or is_traced(prior) or np.isfinite(prior).all()):
        raise ValueError(f"priors['reinforcement'] must be finite, got {prior}.")
    return on_host(prior) if is_law else on_host(prior) * np.ones(shape)


def checked_prior(
    name: str, prior: Any, data: Sequences, memories: int, predictors: Predictors
) -> Any:
    check_choice("A name in priors", name, [x for x, row in PARAMETERS.items() if row.settable])
    if name == "coefficient":
        return checked_coefficient_prior(prior, data, predictors.design)
    if name == "reinforcement":
        return checked_reinforcement_prior(prior, predictors.reinforcement)
    if name == "half_life" and predictors.clock is None:
        raise ValueError(f"priors has 'half_life', which belongs to {option('clock', True)}.")
    axes, sizes = axes_of(name, memories), {"memory": memories, "category": data.num_colours}
    shape, by_memory = tuple(sizes[axis] for axis in axes), "memory" in axes
    if not isinstance(prior, dist.Distribution):
        value = checked_values(f"priors[{name!r}]", prior, data, [shape])
        if not is_traced(value):
            if name == "p0" and abs(value.sum() - 1) > 0.01:
                raise ValueError(f"priors['p0'] must sum to 1, but sums to {value.sum():g}.")
            if name in ("b0", "concentration", "half_life") and not value.any():
                raise ValueError(f"priors[{name!r}] must not be 0.")
        return value / value.sum() if name == "p0" else value
    if by_memory and isinstance(prior, dist.Independent):
        prior = prior.base_dist
    if prior.shape() != shape and not (prior.shape() == () and (by_memory or name == "b0")):
        raise ValueError(f"The prior on {name} must have shape {shape}, got {prior.shape()}.")
    if name == "p0" and not isinstance(prior.support, type(dist.constraints.simplex)):
        raise ValueError("The prior on p0 must live on the simplex, as a Dirichlet does.")
    lowest = bounds(prior)[0]
    if prior.support.is_discrete or (not is_traced(lowest) and lowest < 0):  # type: ignore[union-attr]
        raise ValueError(
            f"The prior on {name} must be continuous and never negative, "
            f"got {type(prior).__name__} on {prior.support}."
        )
    return on_host(prior)


def on_host(tree: Any) -> Any:
    """Copy what is not traced to float64, which follows whichever precision the model runs in."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.array(x, np.float64), tree)


def checked_values(name: str, value: Any, data: Sequences, shapes: list[tuple[int, ...]]) -> Any:
    if isinstance(value, Mapping) and set(value) == set(data.categories):
        value = [value[category] for category in data.categories]
    try:
        array = as_floats(name, value) if is_traced(value) else np.array(value, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, got {value!r}.") from None
    if array.shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {allowed}, got {array.shape}.")
    check_non_negative(name, array)
    return array


def bounds(prior: Any) -> tuple[Any, Any]:
    if not isinstance(prior, dist.Distribution):
        return prior.min(), prior.max()
    support = getattr(prior.support, "base_constraint", prior.support)
    if isinstance(support, type(dist.constraints.simplex)):
        return 0.0, 1.0
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return on_host(lower).min(), on_host(upper).max()


def _is_below_one(beta: Any) -> Any:
    """A distribution whose range ends at 1 gives that value no weight."""
    highest = bounds(beta)[1]
    return highest <= 1 if isinstance(beta, dist.Distribution) else highest < 1


def checked_pin(pin: Any, priors: dict[str, Any], data: Sequences) -> dict[str, np.ndarray]:
    if pin is None:
        return {} if "b0" in priors else {"b0_total": np.array(1.0)}
    if not isinstance(pin, Mapping) or len(pin) != 1:
        raise ValueError(f"pin must be {{'b0_total': value}} or {{'alpha': value}}, got {pin!r}.")
    ((name, value),) = pin.items()
    check_choice("The name in pin", name, ("b0_total", "alpha"))
    for clash in sorted({"b0", name} & priors.keys()):
        raise ValueError(f"pin sets the scale through {name}, so priors cannot also set {clash}.")
    value = checked_values(f"pin[{name!r}]", value, data, [()])
    if not is_traced(value) and value == 0:
        raise ValueError(f"pin[{name!r}] must be positive, got 0.")
    return {name: value}
