"""Run a user's model: for its sites, and for the law of z under given values of them."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import checkify

from sebr_jax.core.tracing import is_traced, under_transformation
from sebr_jax.core.typing import Array, Data, Float, Tree
from sebr_jax.models.user.covariates import Covariates
from sebr_jax.transform.mixture.distribution_cdf import Distribution
from sebr_jax.transform.mixture.distribution_noise import location_scale
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.mixture.link import Link

CELLS = "g_cells"
"""This is the name of the site that the likelihood adds to the user's model."""
ORDER = "g_cells_order"
"""A deterministic site that holds a checksum of the rows' cells, and so tells whose draws these are."""
_FAR_INDEX = 2**23


class Sites(NamedTuple):
    latent: dict[str, tuple[int, ...]]
    """The shape of each sample site that is not observed."""
    discrete: list[str]
    params: dict[str, Tree]
    """The shapes of `numpyro.param` sites, which have no posterior."""


@dataclasses.dataclass(frozen=True)
class Program:
    """A static argument of JAX. Two are equal only if the function also traced alike."""

    covariates: Covariates
    link: Link
    """The scale on which z has no bound."""
    indexes: bool
    """Whether it may read an array at a place that X gives."""
    num_rows: int
    """Those of the fit, at which it was traced."""
    function: Callable[[Tree], Distribution] | None = dataclasses.field(
        default=None, hash=False, metadata={"stored": False}
    )
    digest: str = dataclasses.field(default="", metadata={"stored": False})
    """Of its trace, since a function may read a variable that has changed since the last fit."""

    @classmethod
    def of(cls, function: Data, covariates: Covariates, X: Data) -> tuple["Program", Sites]:
        """Check the model on the shape of X, which is packed."""
        from numpyro import handlers

        found: dict[str, Tree] = {}

        def run(X: Array) -> Tree:
            with handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=0):
                law = function(covariates.unpacked(X))
            _require_law_of_rows(law, len(X))
            laws = {
                name: each.get("fn") for name, each in sites.items() if each["type"] == "sample"
            }
            found.update(link=Link.of(law), sites=_sites(sites), names=list(sites))
            found.update(classes=[type(each) for each in (law, *laws.values())])
            _require_unobserved(law, sites)
            return law, _log_density(sites)

        try:
            trace = jax.make_jaxpr(run)(jax.ShapeDtypeStruct(X.shape, X.dtype))
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "The model needs the values of X or of a site, but it is compiled, and is run on new "
                "rows too. Use jax.numpy and jnp.where in it, and count any groups outside it."
            ) from error
        text = f"{trace} {found}"
        indexes, digest = "gather" in text or "dynamic_slice" in text, hashlib.sha256(text.encode())
        for each in trace.consts:
            digest.update(_bytes(each))
        return cls(
            covariates, found["link"], indexes, X.shape[0], function, digest.hexdigest()
        ), found["sites"]

    def __call__(self, X: Float[Array, "m width"]) -> LocationScale:
        """The law of each row, under the caller's handlers."""
        assert self.function is not None
        law = self.function(self.covariates.unpacked(X))
        if len(law.batch_shape) != 1 or law.batch_shape[0] != X.shape[0]:
            law = law.expand(X.shape[:1])
        return location_scale(law, self.link, X.dtype)

    def given(self, values: dict[str, Tree], X: Array) -> tuple[LocationScale, dict[str, Array]]:
        """The law of each row and the deterministic sites, under one value of each other site."""
        from numpyro import handlers

        with handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=0):
            law = handlers.substitute(self, data=values)(X)
        derived = (each for each in sites.values() if each["type"] == "deterministic")
        return law, {each["name"]: jax.numpy.asarray(each["value"]) for each in derived}

    def require_indices(self, values: dict[str, Tree], X: Data, name: str) -> None:
        """Refuse concrete rows for which the model reads past the end of an array, as JAX lets it."""
        if not self.indexes or under_transformation():
            return
        if (message := _index_error(values, X, self).get()) is not None:
            raise ValueError(
                f"For a row of {name}, the model reads outside an array ({message.strip()}). "
                "Number groups from 0, and give the model a value for every group that it predicts."
            )
        # JAX reads −1 as the last entry, and pandas gives that code to a missing category.
        if (missing := X == -1).any():
            far = np.where(missing, _FAR_INDEX, X).astype(X.dtype)
            if _index_error(values, far, self).get() is not None:
                raise ValueError(
                    f"{name} is -1 in row {np.argwhere(missing)[0, 0]}, and the model uses such a value "
                    "as an index. Number groups from 0; pandas gives -1 to a missing category."
                )

    def retraced(self, dtype: np.dtype) -> tuple["Program", Sites]:
        """What the function is now."""
        X = jax.ShapeDtypeStruct((self.num_rows, self.covariates.width), dtype)
        return Program.of(self.function, self.covariates, X)


def _read_indices(values: dict[str, Tree], X: Array, program: Program) -> checkify.Error:
    from numpyro import handlers

    def run(values: dict[str, Tree], X: Array) -> None:
        assert program.function is not None
        with handlers.block(), handlers.seed(rng_seed=0), handlers.substitute(data=values):
            program.function(program.covariates.unpacked(X))

    return checkify.checkify(run, checkify.index_checks)(values, X)[0]


_index_error = jax.jit(_read_indices, static_argnums=2)


def _require_law_of_rows(law: Distribution, n: int) -> None:
    import numpyro.distributions as dist

    if not isinstance(law, dist.Distribution):
        raise ValueError(
            f"The model must return the law of z, such as dist.Normal(mean), not {type(law).__name__}. "
            "Leave out the numpyro.sample(..., obs=y) of an ordinary model, and return its law."
        )
    if law.batch_shape != (n,) or law.event_shape:
        raise ValueError(
            f"The model must return one scalar law for each row, with batch shape ({n},), but its "
            f"{type(law).__name__} has batch shape {law.batch_shape} and event shape {law.event_shape}."
        )
    if law.support.is_discrete:
        raise ValueError(
            f"The law of z must be continuous, but {type(law).__name__} is discrete. For a count or a "
            "binary y, return a continuous law such as dist.Normal(mean): g gives y its steps."
        )


def _require_unobserved(law: Distribution, trace: dict[str, Tree]) -> None:
    for name, each in trace.items():
        if each.get("is_observed") and law in (each["fn"], getattr(each["fn"], "base_dist", None)):
            raise ValueError(
                f"The model observes {name!r} under the law that it returns, so y would count twice. "
                "Leave out that numpyro.sample."
            )


def _sites(trace: dict[str, Tree]) -> Sites:
    if CELLS in trace or ORDER in trace:
        raise ValueError(f"The model has a site {CELLS!r}, which the likelihood needs; rename it.")
    drawn = {
        name: each
        for name, each in trace.items()
        if each["type"] == "sample" and not each["is_observed"]
    }
    return Sites(
        latent={name: np.shape(each["value"]) for name, each in drawn.items()},
        discrete=[name for name, each in drawn.items() if each["fn"].support.is_discrete],
        params={
            name: [np.shape(leaf) for leaf in jax.tree.leaves(each["value"])]
            for name, each in trace.items()
            if each["type"] == "param"
        },
    )


def _log_density(trace: dict[str, Tree]) -> Tree:
    """All that the sites add to a fit, for its digest."""
    drawn = (each for each in trace.values() if each["type"] == "sample")
    derived = [each["value"] for each in trace.values() if each["type"] == "deterministic"]
    return derived, [(each["fn"].log_prob(each["value"]), each["scale"]) for each in drawn]


def _bytes(constant: Data) -> bytes:
    if is_traced(constant):
        return str(id(constant)).encode()
    is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
