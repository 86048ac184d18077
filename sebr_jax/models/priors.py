"""Read `prior=`: NumPyro's laws for some of the slopes, and for the sd of a factor's effects."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sebr_jax.core import checks, linalg
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, namespace
from sebr_jax.core.typing import Array, Bool, Data, Float
from sebr_jax.transform.pilot.stated import StatedPrior

_NORMAL_DF = 1e8
"""A t with this many degrees of freedom is normal to the precision of float32."""
_PARAMETERS = {
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "Cauchy": ("loc", "scale"),
    "MultivariateNormal": ("loc", "scale_tril"),
    "HalfCauchy": ("scale",),
}
"""The laws that are understood, with the arguments that NumPyro's classes take."""
_WRAPPERS = "ExpandedDistribution", "Independent"


@record
class PriorLaw:
    """What is kept of a NumPyro distribution, so that a file can hold it."""

    family: str = static()
    parameters: tuple[Data, ...]

    @classmethod
    def of(cls, law: Data) -> "PriorLaw":
        if isinstance(law, cls):
            return law
        while type(law).__name__ in _WRAPPERS:
            law = law.base_dist
        family = type(law).__name__
        if family not in _PARAMETERS or not all(hasattr(law, n) for n in _PARAMETERS[family]):
            given = f"the class {law.__name__} itself" if isinstance(law, type) else f"a {family}"
            raise ValueError(
                "A prior must be NumPyro's Normal, StudentT, Cauchy or MultivariateNormal for slopes, "
                f"or its HalfCauchy for the sd of a group's effects, not {given}."
            )
        values = (getattr(law, name) for name in _PARAMETERS[family])
        return cls(family, tuple(v if is_traced(v) else np.array(v, float) for v in values))

    @property
    def is_of_sd(self) -> bool:
        return self.family == "HalfCauchy"

    @property
    def loc(self) -> Data:
        return self.parameters[_PARAMETERS[self.family].index("loc")]

    def __str__(self) -> str:
        if self.family == "MultivariateNormal":
            return self.family
        shown = (", ".join(f"{each:.4g}" for each in np.ravel(v)) for v in self.parameters)
        return f"{self.family}({', '.join(f'[{each}]' if ',' in each else each for each in shown)})"


@record
class SlopePrior:
    """The slopes of some columns are loc + root·t, for independent standard t, in the summary's units."""

    loc: Float[Array, " q"]
    root: Float[Array, "q q"]
    df: Float[Array, " q"]
    places: tuple[int, ...] = static()
    """Of those columns, among the ones that have a slope."""

    @property
    def ok(self) -> Bool[Array, ""]:
        total = self.loc.sum() + self.root.sum() + self.df.sum()
        return (
            namespace(self).isfinite(total) & (self.root.diagonal() > 0).all() & (self.df > 0).all()
        )

    def in_terms_of(self, slopes: Float[Array, "q size"]) -> StatedPrior:
        """For the coordinates that this matrix takes to those slopes."""
        whitening = linalg.invert_root(self.root)
        return StatedPrior(whitening @ slopes, whitening @ self.loc, self.df)

    def among(self, flags: Bool[Array, " q"], count: int) -> Bool[Array, " count"]:
        """Flags of those columns, in their places among `count`."""
        return (flags[:, None] & np.eye(count, dtype=bool)[list(self.places)]).any(axis=0)


class Priors(NamedTuple):
    slopes: SlopePrior | None
    sd_scales: dict[int, Array]
    """The scale of the half-Cauchy prior of a factor's sds, by its column."""


def read_priors(
    prior: Data,
    X: Data,
    names: checks.Names,
    dtype: np.dtype,
    linear: Sequence[int],
    factors: Sequence[int] = (),
) -> Priors:
    """`linear` lists the columns of X that have a slope, and `factors` those that define groups."""
    entries = (
        prior if isinstance(prior, Mapping) else {} if prior is None else {tuple(linear): prior}
    )
    parts: list[SlopePrior] = []
    scales: dict[int, Array] = {}
    for key, given in entries.items():
        law, listed = PriorLaw.of(given), key if isinstance(key, tuple) else (key,)
        columns = [checks.column_number(each, "prior", names, X.shape[1]) for each in listed]
        labels = ", ".join(checks.column_label(each, names) for each in columns)
        if not columns or not set(columns) <= set(factors if law.is_of_sd else linear):
            kind = "defines no groups" if law.is_of_sd else "has no slope of its own"
            raise ValueError(
                f"prior gives {labels or 'the model'} a {law.family}, but it {kind}. A HalfCauchy is for "
                "the sd of a group's effects in sbam, and the other laws are for slopes."
            )
        if law.is_of_sd:
            scale = checks.as_scalar(
                law.parameters[0], f"The scale of the prior of {labels}", dtype
            )
            scales |= dict.fromkeys(columns, scale)
            continue
        parts.append(_slope_prior(law, tuple(map(linear.index, columns)), labels, dtype))
        places = [place for each in parts for place in each.places]
        if len(set(places)) < len(places):
            raise ValueError(f"prior gives a slope among {labels} two laws; drop one of them.")
    return Priors(_joined(parts) if parts else None, scales)


def _slope_prior(
    law: PriorLaw, places: tuple[int, ...], labels: str, dtype: np.dtype
) -> SlopePrior:
    numpy, q = namespace(law), len(places)
    given = dict(zip(_PARAMETERS[law.family], law.parameters, strict=True))
    root, df = given.pop("scale_tril", None), 1 if law.family == "Cauchy" else _NORMAL_DF
    fits = all(np.shape(each) in ((), (1,), (q,)) for each in given.values())
    if not fits or (root is not None and np.shape(root) != (q, q)):
        shapes = [np.shape(each) for each in law.parameters]
        raise ValueError(
            f"The prior of {labels} is for {q} slopes, but its parameters have shapes {shapes}."
        )
    loc, scale, df = (
        numpy.broadcast_to(numpy.asarray(each, dtype), (q,))
        for each in (given["loc"], given.get("scale", 1), given.get("df", df))
    )
    root = numpy.diag(scale) if root is None else numpy.asarray(root, dtype)
    found = SlopePrior(loc, root, numpy.minimum(df, _NORMAL_DF), places)
    if not is_traced(found) and not found.ok:
        raise ValueError(
            f"The prior of {labels} is {law}. Its parameters must be finite, and its scale, covariance "
            "and degrees of freedom positive."
        )
    return found


def _joined(parts: list[SlopePrior]) -> SlopePrior:
    numpy, places = namespace(parts), sum((each.places for each in parts), ())
    starts = [places.index(each.places[0]) for each in parts]
    roots = [
        numpy.pad(each.root, ((0, 0), (start, len(places) - start - len(each.places))))
        for each, start in zip(parts, starts, strict=True)
    ]
    loc, df = (numpy.concatenate([getattr(each, name) for each in parts]) for name in ("loc", "df"))
    return SlopePrior(loc, numpy.concatenate(roots), df, places)
