"""Read the labels of clusters, and number them."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.scans import lookup, padded, running_count, search_sorted
from sebr_jax.core.tracing import is_traced, on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Data, Int

FEW_CLUSTERS = 20
"""With fewer clusters than this, the widening of the intervals matters, and rests on an approximation."""
_TOO_FEW = 4
"""With fewer clusters than this, a t has under three degrees of freedom,
and no slope's interval is widened so far."""


def as_labels(given: Data) -> np.ndarray:
    """Concrete labels as numbers, or else as objects: among text, NumPy would turn a NaN into a label."""
    labels = np.asarray(given)
    return labels if labels.dtype.kind in "iubf" else np.asarray(given, object)


def read_labels(given: Data, y: Data, present: Any, name: str = "cluster") -> Any:
    """A number for each row, which is the same for equal labels. Absent rows may hold anything."""
    if is_traced(given):
        labels = checks.as_vector(given, name)
        checks.require_same_rows(labels, name, present, "y")
        return labels
    labels = as_labels(given)
    if labels.ndim != 1:
        raise ValueError(f"{name} must have one label for each row, but has shape {labels.shape}.")
    checks.require_same_rows(labels, name, present, "y")
    checks.warn_if_shuffled(given, y, name)
    missing = (
        np.array([checks.is_missing(each) for each in labels])
        if labels.dtype == object
        else labels != labels
    )
    if (unknown := missing if is_traced(present) else missing & present).any():
        raise ValueError(f"{name} is missing in row {unknown.argmax()}; give every row a label.")
    numbers = np.zeros(len(labels), np.int32)
    try:
        numbers[~missing] = np.unique(labels[~missing], return_inverse=True)[1]
    except TypeError as error:
        raise ValueError(f"{name} mixes labels of several types; make them all text.") from error
    return numbers


@on_host_if_concrete
def numbered(labels: Array) -> Int[Array, " n"]:
    """0, 1, 2, … in the order of the labels."""
    ordered = xp.sort(labels)
    number = running_count(padded(ordered[1:] != ordered[:-1], 1, 0))
    return lookup(number, search_sorted(ordered[:-1], labels))


def require_enough(count: Any) -> Any:
    """Raise or warn of too few clusters; under a trace, give the verdict."""
    if not is_traced(count) and count < 2:
        raise ValueError(
            "cluster has one label in every row, and the spread between clusters needs at least "
            "two. Pass the labels of the units that were sampled, or leave cluster out."
        )
    if not is_traced(count) and count < FEW_CLUSTERS:
        verdict = "may still be much too narrow" if count < _TOO_FEW else "are approximate"
        checks.warn(
            f"There are only {count} clusters. The intervals are widened for that, but "
            f"{verdict}, most of all for a covariate that varies in few of the clusters."
        )
    return count > 1
