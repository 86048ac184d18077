"""Match the labels of new rows to those that were fitted."""

import re

import pandas as pd

from sebr_jax.core.checks import warn
from sebr_jax.frames.columns.categories import as_known
from sebr_jax.frames.columns.messages import suggestion
from sebr_jax.frames.design.encoding import Encoding
from sebr_jax.frames.syntax.expressions import aliases_in

_BARE_OR_CODED = re.compile(r"_\d+_$|C\(_\d+_[,)]")


def with_known_labels(encoding: Encoding, data: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """The new rows, in which a fitted label of another type, as "309" is of 309, is that label."""
    closed = _closed_aliases(encoding)
    for alias in data.select_dtypes("category"):
        known = encoding.orders.get(alias) or fitted[alias].cat.categories.tolist()
        data[alias] = as_known(data[alias], known, encoding.label(alias))
        if alias not in closed:
            labels = data[alias].cat.remove_unused_categories().cat.categories.tolist()
            _warn_of_unknown(labels, known, encoding.label(alias))
    return data


def _closed_aliases(encoding: Encoding) -> list[str]:
    """The columns whose unknown labels are refused. A grouping factor or a comparison takes any."""
    closed = [factor for factor in encoding.response.factors if encoding.response_levels]
    for part in encoding.covariates:
        closed += part.factors if part.role and part.role.kind in ("by", "strata") else part.levels
    return aliases_in(" ".join(each for each in closed if _BARE_OR_CODED.match(each)))


def _warn_of_unknown(labels: list[object], known: list[object], name: str) -> None:
    """Warn if no label is known, or if one is but for its case."""
    unknown = sorted(set(labels).difference(known), key=str)
    folded = {str(each).casefold() for each in known}
    mistyped = [each for each in unknown if str(each).casefold() in folded]
    if mistyped:
        warn(
            f"Column {name!r} has the label {mistyped[0]!r}, which is taken as a new one. "
            + suggestion(mistyped[0], known)
        )
    elif unknown and len(unknown) == len(labels):
        warn(
            f"No label of column {name!r} was fitted, so each, such as {unknown[0]!r}, is taken as "
            f"a new one. The fitted labels are such as {known[0]!r}."
        )
