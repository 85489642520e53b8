"""Labelled sequences of categories."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from rpurn_jax._core.arguments import check_codes
from rpurn_jax._core.ragged import Ragged, code_dtype
from rpurn_jax._data.arrays import doubtful_codes, end_to_end
from rpurn_jax._data.covariates import CovariatesLike, as_covariates, with_zones_from
from rpurn_jax._data.groups import GroupsLike, group_labels
from rpurn_jax._data.labels import distinct_labels, sorted_labels, to_array, to_tuple
from rpurn_jax._data.limits import MAX_CATEGORIES, check_counts
from rpurn_jax._data.messages import quoted, unseen_levels
from rpurn_jax._data.times import as_times
from rpurn_jax._errors import ArgumentTypeError
from rpurn_jax._warnings import InputWarning, warn

_NUMBERS = ("integer", "floating", "mixed-integer-float", "boolean", "empty")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Sequences(Ragged):
    """Observations in time order, in clusters of any lengths.

    Build one with `read` or `Sequences.from_arrays`. Under `jax.jit` it is a constant.

    The arguments are kept as attributes, with labels in tuples and arrays read-only.

    Args:
        codes: each observation's position in `categories`, cluster after cluster.
        lengths: the number of observations in each cluster.
        categories: the k category labels.
        clusters: the cluster labels. By default 0, 1, 2 and so on.
        groups: the label of each cluster's group, such as its arm of an A/B test. None where
            there are no groups.
        notes: what reading the data guessed, merged or dropped, in sentences.
        ties: for each observation, whether it has the same time as the one before it.
            None where no times are known.
        covariates: columns of numbers or levels, with a row for each code, for a `formula`. They
            are kept as a data frame of floats and categoricals, or are None.
        times: for each observation, a number or a date, which never goes back within a cluster.
            Dates are kept as datetime64, in UTC if they have a zone. None where they are not known.

    Attributes:
        counts: observations by cluster and category, shape (clusters, k).

    Example:
        >>> data = rp.Sequences([0, 1, 1, 1, 0], [3, 2], ["dry", "wet"])
        >>> data.counts.tolist()
        [[1, 2], [1, 1]]
    """

    categories: tuple[Hashable, ...]
    clusters: tuple[Hashable, ...]
    groups: tuple[Hashable, ...] | None
    notes: tuple[str, ...]
    ties: NDArray[np.bool_] | None
    covariates: pd.DataFrame | None
    times: np.ndarray | None
    # Whether `read` left the observations in another order than the source's rows.
    _rows_moved = False

    def __init__(
        self,
        codes: ArrayLike,
        lengths: ArrayLike,
        categories: Iterable[Hashable],
        clusters: Iterable[Hashable] | None = None,
        *,
        groups: GroupsLike | None = None,
        notes: Iterable[str] = (),
        ties: ArrayLike | None = None,
        covariates: CovariatesLike | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        codes, lengths = to_array("codes", codes), to_array("lengths", lengths)
        if codes.ndim != 1:
            raise ArgumentTypeError(f"codes must be a flat list of integers, got {quoted(codes)}.")
        if lengths.ndim != 1 or pd.api.types.infer_dtype(lengths, skipna=False) not in _NUMBERS:
            raise ArgumentTypeError(f"lengths must be a list of integers, got {quoted(lengths)}.")
        categories = distinct_labels("categories", categories)
        clusters = distinct_labels(
            "clusters", range(len(lengths)) if clusters is None else clusters
        )
        _check_sizes(codes, lengths, categories, clusters)
        check_codes("codes", codes, len(categories))
        if ties is not None:
            ties = to_array("ties", ties, bool).flatten()
            if ties.size != codes.size:
                raise ValueError(f"ties must mark each of the {codes.size} codes, got {ties.size}.")
        if covariates is not None and len(covariates := as_covariates(covariates)) != codes.size:
            raise ValueError(
                f"covariates must have a row for each of the {codes.size:,} observations, "
                f"got {len(covariates):,}."
            )
        times = None if times is None else as_times(times, lengths)
        fields = {
            "codes": codes.astype(code_dtype(len(categories))),
            "lengths": lengths.astype(np.int64),
            "num_colours": len(categories),
            "categories": categories,
            "clusters": clusters,
            "groups": None if groups is None else group_labels(groups, clusters),
            "notes": to_tuple("notes", notes, "sentences"),
            "ties": ties,
            "covariates": None if covariates is None else with_zones_from(times, covariates),
            "times": times,
        }
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    @classmethod
    def from_arrays(
        cls,
        arrays: ArrayLike | Iterable[Hashable | ArrayLike | Iterable[Hashable]],
        categories: Iterable[Hashable] | None = None,
        *,
        clusters: Iterable[Hashable] | None = None,
        groups: GroupsLike | None = None,
        covariates: CovariatesLike | None = None,
    ) -> "Sequences":
        """Build from one sequence of labels for each cluster.

        Args:
            arrays: a list of sequences, a mapping from cluster label to sequence, an array of
                shape (clusters, steps), or a single sequence. What a mask hides is dropped.
            categories: the labels in the order wanted, which may include some never observed.
                By default, those observed, sorted; or the levels of an ordered categorical.
            clusters: a label for each cluster. By default 0, 1, 2 and so on.
            groups: each cluster's group, as a sequence in the clusters' order, or as a mapping
                or a labelled series by cluster label.
            covariates: columns with a row for each observation, cluster after cluster.

        Returns:
            The observations, with clusters in the order given. Labels keep their types.

        Example:
            >>> data = rp.Sequences.from_arrays({"Ada": ["win", "win", "loss"], "Ben": ["loss"]})
            >>> data.clusters, data.categories, data.counts.tolist()
            (('Ada', 'Ben'), ('loss', 'win'), [[1, 2], [1, 0]])
        """
        joined = end_to_end("arrays", arrays, clusters is not None or groups is not None)
        clusters = joined.keys if clusters is None else clusters
        try:
            codes, seen = pd.factorize(joined.values)
        except TypeError as error:
            raise ValueError(f"arrays holds something that cannot be a label: {error}.") from None
        if (codes < 0).any():
            raise ValueError(
                f"arrays holds {(codes < 0).sum()} missing values (None or NaN). "
                "Remove them, or give them a label."
            )
        observed = distinct_labels("arrays", seen)
        if categories is None and joined.levels:
            categories = joined.levels
            if unseen := [label for label in joined.levels if label not in observed]:
                joined.notes.append(unseen_levels("arrays", unseen))
        categories = (
            sorted_labels(observed)
            if categories is None
            else distinct_labels("categories", categories)
        )
        position = {label: index for index, label in enumerate(categories)}
        if unknown := [label for label in observed if label not in position]:
            raise ValueError(f"arrays holds {unknown[:5]}, not among categories {categories}.")
        recoded = np.array([position[label] for label in observed], code_dtype(len(categories)))
        if covariates is not None and joined.shown is not None:
            kept = as_covariates(covariates)
            covariates = kept[joined.shown] if len(kept) == len(joined.shown) else kept
        extras: dict[str, Any] = {"groups": groups, "covariates": covariates, "notes": joined.notes}
        data = cls(recoded[codes], joined.lengths, categories, clusters, **extras)
        warn(map(InputWarning, data.notes))
        return data

    def to_arrays(self) -> list[NDArray[np.integer]]:
        """Return each cluster's codes."""
        return np.split(self.codes, self.starts[1:])

    def _with_codes(self, codes: np.ndarray) -> "Sequences":
        """Return other observations, with the same clusters, groups, covariates and times."""
        other = Sequences(codes, self.lengths, self.categories, self.clusters, groups=self.groups)
        # They have been checked, and a hundred data sets need not each hold a copy.
        object.__setattr__(other, "covariates", self.covariates)
        object.__setattr__(other, "times", self.times)
        return other

    def __reduce__(self) -> tuple:
        # A copy is checked and frozen afresh, and leaves the device's arrays behind.
        extras = ("groups", "notes", "ties", "covariates", "times")
        build = functools.partial(Sequences, **{name: getattr(self, name) for name in extras})
        return build, (self.codes, self.lengths, self.categories, self.clusters)

    def __repr__(self) -> str:
        shown = [*map(repr, self.categories[:8])]
        if self.num_colours > 8:
            shown.append("...")
        groups = "" if self.groups is None else f"groups={len(set(self.groups))}, "
        return (
            f"Sequences(observations={self.codes.size}, clusters={len(self.clusters)}, {groups}"
            f"categories=[{', '.join(shown)}])"
        )


SequencesLike: TypeAlias = Sequences | ArrayLike | Iterable[ArrayLike] | Mapping[Any, ArrayLike]


def as_sequences(
    data: SequencesLike, name: str = "data", known: int = 0, rows_are_clusters: bool = False
) -> Sequences:
    """Accept `Sequences`, or codes of shape (steps,) or (clusters, steps).

    Codes keep their meaning: one that never occurs below the largest is a category too. That is
    warned of where it looks like a slip, unless the caller has `known` of just so many categories.
    """
    if isinstance(data, Sequences):
        return data
    if isinstance(data, str) or hasattr(data, "columns") or hasattr(data, "__fspath__"):
        raise ValueError(
            f"{name} must be Sequences or integer codes. For a file or frame, use read."
        )
    codes, lengths, clusters, _, _, notes = end_to_end(name, data, rows_are_clusters)
    if codes.dtype == object:
        codes = np.array(codes.tolist())
    if codes.size == 0:
        raise ValueError(f"{name} holds no observations.")
    check_codes(name, codes, MAX_CATEGORIES)
    k = int(codes.max()) + 1
    notes += [] if k == known else doubtful_codes(name, codes)
    data = Sequences(codes, lengths, range(k), clusters, notes=notes)
    warn(map(InputWarning, notes))
    return data


def _check_sizes(
    codes: np.ndarray, lengths: np.ndarray, categories: tuple, clusters: tuple
) -> None:
    if codes.size == 0:
        raise ValueError("There are no observations.")
    if lengths.sum() != codes.size or (lengths < 0).any() or (lengths % 1).any():
        raise ValueError(
            f"lengths must be whole and add up to the {codes.size} codes, got {lengths}."
        )
    if len(clusters) != len(lengths):
        raise ValueError(f"clusters has {len(clusters)} labels for {len(lengths)} sequences.")
    if (lengths == 0).any():
        raise ValueError(f"Cluster {clusters[lengths.argmin()]!r} is empty. Leave it out.")
    if len(categories) > MAX_CATEGORIES:
        raise ValueError(
            f"There are {len(categories):,} categories, past the limit of {MAX_CATEGORIES:,}. "
            "Are they identifiers or measurements?"
        )
    check_counts(len(clusters), len(categories))
