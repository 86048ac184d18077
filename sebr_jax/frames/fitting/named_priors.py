"""`prior=` in a fit to a frame: from the names of terms to the columns of X, and back for the summary."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.frames.columns.messages import MOST_LISTED, suggestion
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.syntax.roles import Structure
from sebr_jax.models.priors import PriorLaw

if TYPE_CHECKING:
    from pandas import DataFrame

    from sebr_jax.frames.design.encoding import Encoding

ByColumns = dict[tuple[int, ...], PriorLaw]
_OF_PRIORS = "psi", "inclusion_prior"
"""Besides `prior`, these options of the samplers set a prior, so the summary reports them."""


def plain_prior(prior: Any) -> Any:
    """With each of NumPyro's laws as a `PriorLaw`."""
    if isinstance(prior, Mapping):
        return {key: PriorLaw.of(law) for key, law in prior.items()}
    return None if prior is None else PriorLaw.of(prior)


def by_columns(prior: Any, encoding: "Encoding", data: "DataFrame") -> ByColumns:
    """A key that lists numbers of columns, as those of a stored fit do, stays as it is."""
    part = encoding.covariates[0]
    slopes = encoding.columns_by_name(part, data) if part.factors else {}
    if not isinstance(prior, Mapping):
        return {tuple(range(len(part.names) if slopes else 0)): prior}
    factors: dict[str, list[int]] = {}
    for group in Structure.of(encoding.covariates).groups:
        for name in group.name, f"sd({group.name})":
            factors.setdefault(name, []).append(int(group.term.column))
    found: ByColumns = {}
    for key, law in prior.items():
        known = factors if law.is_of_sd else slopes
        columns: list[int] = []
        for name in key if isinstance(key, tuple) else [str(key)]:
            if isinstance(name, str) and name not in known:
                kind = "factor with group effects" if law.is_of_sd else "coefficient or linear term"
                raise ValueError(
                    f"prior gives {name!r} a {law.family}, but the formula has no such {kind}. "
                    f"{suggestion(name, list(known))}"
                )
            columns += known[name] if isinstance(name, str) else [name]
        if tuple(columns) in found:
            raise ValueError(f"prior gives {key!r} two laws, under two of its names; drop one.")
        found[tuple(columns)] = law
    return found


def described(result: FrameFit, ratio: str | None, sign: int) -> str:
    """The summary's line on the prior. A slope θ stands for the named ratio, exp(sign·θ)."""

    def center(law: PriorLaw) -> str:
        """A hazard ratio has the opposite sign of its slope, so a mistake in that should show."""
        if not ratio or np.size(law.loc) > 1 or not np.any(law.loc):
            return ""
        return f", centred on a {ratio} of {np.exp(sign * np.ravel(law.loc)[0]):.3g}"

    options, names = result._options or {}, result._encoding.names
    stated: ByColumns = options.get("prior") or {}
    parts = []
    for columns, law in stated.items():
        own = list(dict.fromkeys(names[each] for each in columns))
        listed = ", ".join(own[:MOST_LISTED]) + ", …" * (len(own) > MOST_LISTED)
        parts.append(f"sd({listed}) ~ {law}" if law.is_of_sd else f"{listed} ~ {law}{center(law)}")
    named = sum(len(columns) for columns, law in stated.items() if not law.is_of_sd)
    if not stated or named < len(result.coefficient_names) or result._traits.terms:
        settings = (f", with {n}={options[n]}" for n in _OF_PRIORS if options.get(n) is not None)
        parts.append("otherwise " * bool(stated) + result._traits.prior + "".join(settings))
    return f"Prior: {'; '.join(parts)}"
