"""Count a formula's columns before any is built."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

MAX_COLUMNS = 10_000
"""A formula may make this many columns: a fit factorizes a square matrix of this side, which takes 0.8 GB.
A wider frame may have all of its own columns too, as the sparse models need no such matrix."""


class Width(NamedTuple):
    columns: int
    spans_intercept: bool
    """Whether the columns sum to one, so that one of them is usually left out."""


def column_limit(num_frame_columns: int) -> int:
    return MAX_COLUMNS + num_frame_columns if num_frame_columns > MAX_COLUMNS else MAX_COLUMNS


def too_wide(term: str, limit: int) -> ValueError:
    return ValueError(
        f"The term {term} takes the formula past the limit of {limit:,} columns. Leave it out, as "
        "in 'y ~ . - id' for an identifier, or use fewer levels or interactions."
    )


def new_columns(terms: list[list[str]], widths: Mapping[str, Width], limit: int) -> Iterator[int]:
    """How many columns each term adds to the intercept and the terms before it.

    A term is a sum of pieces, one for each choice of its factors that span the intercept. A piece
    that an earlier term has is not repeated.
    """
    seen = {frozenset[str]()}
    for term in terms:
        whole = math.prod(widths[factor].columns for factor in term)
        if whole > limit + 1:  # too many even to list the pieces
            yield whole - 1
            continue
        choices = [
            ((factor,), ()) if widths[factor].spans_intercept else ((factor,),) for factor in term
        ]
        pieces = {frozenset(itertools.chain(*each)) for each in itertools.product(*choices)} - seen
        seen |= pieces
        yield sum(math.prod(_reduced(widths[factor]) for factor in piece) for piece in pieces)


def _reduced(width: Width) -> int:
    return width.columns - 1 if width.spans_intercept else width.columns
