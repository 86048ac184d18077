"""Harrell's concordance: of the pairs whose order in y is known, the share that a score orders rightly."""

import numpy as np


def pair_sums(
    score: np.ndarray,
    y: np.ndarray,
    upper: np.ndarray,
    weight: np.ndarray,
    entry: np.ndarray | None = None,
    stratum: np.ndarray | None = None,
) -> np.ndarray:
    """For each row, the weight of the concordant rows less the discordant, and of all comparable ones.

    Two rows are compared only in one stratum, and only if the greater had entered before the other ended.
    """
    # An interval rules out its own lower end, so it lies above a row whose y is that end.
    least = np.where(y < upper, np.nextafter(y, np.inf), y)
    entered = np.full(len(y), -np.inf) if entry is None else np.nextafter(entry, np.inf)
    places = np.unique(np.concatenate([least, upper, entered]), return_inverse=True)[1]
    # The strata follow one another on one line, so that a row enters after all of an earlier one.
    low, high, start = places.reshape(3, -1) + (0 if stratum is None else stratum * len(places))
    rank, top = np.unique(score, return_inverse=True)[1], high.max()

    def pairs(low: np.ndarray) -> np.ndarray:
        among_higher = _among_lower_rows(rank.max() - rank, top - high, top - low, weight)
        return _among_lower_rows(rank, low, high, weight) + among_higher

    return pairs(low) - pairs(start) if start.any() else pairs(low)


def _among_lower_rows(
    rank: np.ndarray, least: np.ndarray, most: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Each pair is counted at the highest bit in which its ranks differ, so the cost is n·log²n."""
    span = max(most.max(), least.max()) + 1

    def weight_below(own_class: np.ndarray, asked_class: np.ndarray) -> np.ndarray:
        keys = own_class * span + most
        order = np.argsort(keys)
        starts, stops = np.searchsorted(keys[order], asked_class * span + [0 * least, least])
        totals = np.append(0, np.cumsum(weight[order]))
        return totals[stops] - totals[starts]

    prefixes = (rank >> bit for bit in range(int(rank.max()).bit_length()))
    signed = sum((2 * (each & 1) - 1) * weight_below(each, each ^ 1) for each in prefixes)
    return np.stack(np.broadcast_arrays(signed, weight_below(0 * rank, 0 * rank)))


def pseudo_values(signed: np.ndarray, comparable: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A score for each row whose mean is the concordance, and whose spread gives its standard error."""
    if not (pairs := np.average(comparable, weights=weight)):
        return np.full(len(weight), np.nan)
    somers = np.average(signed, weights=weight) / pairs
    return (1 + somers) / 2 + (signed - somers * comparable) / pairs
