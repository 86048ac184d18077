"""An unknown transformation on top of any NumPyro model."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.options import Options
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import is_traced, narrow, under_transformation
from sebr_jax.core.typing import Data, Seed, Tree
from sebr_jax.engine import driver
from sebr_jax.engine.registry import register
from sebr_jax.models.user.covariates import Covariates
from sebr_jax.models.user.identification import warn_of_free
from sebr_jax.models.user.model import GivenModel, Joint, SampledModel
from sebr_jax.models.user.nuts import Nuts
from sebr_jax.models.user.posterior import NumPyroPosterior
from sebr_jax.models.user.program import CELLS, ORDER, Program, Sites
from sebr_jax.transform.mixture.distribution_cdf import Distribution
from sebr_jax.transform.response.observations import Inputs, read_data


@register(SampledModel, named=False)
@usual_promotion()
def from_numpyro(
    key: Seed,
    model: Callable[[Data], Distribution],
    X: Data,
    y: Data,
    *,
    upper: Data = None,
    weights: Data = None,
    samples: Mapping[str, Data] | None = None,
    num_draws: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 4,
    target_accept_prob: float = 0.8,
    dense_mass: bool = False,
    support: tuple[float, float] | None = None,
    y_type: str = "auto",
    progress: bool | None = None,
) -> NumPyroPosterior:
    """Fit g(y) ~ model(X), with g unknown and increasing, by NUTS on the likelihood of the ranks.

    g absorbs an intercept and a common scale, so the model should have neither.

    Args:
        key: A JAX key of either kind, or an int.
        model: A NumPyro model of X that returns the law of each row's z: a continuous distribution
            with batch shape (n,) and a `cdf`.
        X: Covariates: an array with a first axis for the rows, or a dict of such arrays, in which
            integers stay integers. A frame reaches the model as a matrix.
        y: The response, (n,). Only its ranks affect the model's parameters.
        upper: For censored rows, (n,): row i lies above y[i] and at or below upper[i].
        weights: How many times each row counts, (n,). The model still sees a row of weight 0.
        samples: Draws from `numpyro_model` on the same data, by site, to use in place of NUTS. All are
            kept. Any `numpyro.param` site has its one value here too.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps that each chain takes to adapt, and then drops.
        num_chains: Chains, which are vectorized.
        target_accept_prob: That of NUTS. A higher one takes shorter steps, and diverges less.
        dense_mass: Let NUTS learn the correlations of the parameters.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        progress: Show a progress bar. By default it is shown, except under `jit` or `vmap`.

    Returns:
        A `Posterior` whose `samples` holds the draws of each site.
    """
    program, sites, packed, given = _read(model, X, y)
    inputs = Inputs({"X": given}, y, weights, support, y_type, upper)
    settings = {"program": program, "X": packed, "sites": tuple(sites.latent)}
    if samples is None:
        _require_continuous(sites)
        shown = not under_transformation() if progress is None else progress
        options = Options(num_draws, num_warmup=num_warmup, num_chains=num_chains)
        accept = float(checks.as_scalar(target_accept_prob, "target_accept_prob", float, upper=1))
        nuts = Nuts(
            accept, checks.as_flag(dense_mass, "dense_mass"), checks.as_flag(shown, "progress")
        )
        fit = driver.run(from_numpyro, key, inputs, options, nuts=nuts, **settings)
    else:
        draws, params = _checked_samples(samples, sites)
        options = Options(len(draws[CELLS]))
        settings |= {"samples": draws, "params": params}
        fit = driver.run(from_numpyro, key, inputs, options, GivenModel, **settings)
        fit = dataclasses.replace(fit, num_chains=None)
    if not is_traced(fit.ok) and fit.ok:
        warn_of_free(fit._reports, fit._parameter_names)
    return dataclasses.replace(fit, _names=program.covariates.names or fit._names)


@usual_promotion()
def numpyro_model(
    model: Callable[[Data], Distribution],
    X: Data,
    y: Data,
    *,
    upper: Data = None,
    weights: Data = None,
) -> Callable[[], None]:
    """The model together with the likelihood of y under an unknown g, for SVI or another sampler.

    Pass its draws to `from_numpyro` as `samples`, with the same data.

    Args:
        model: A NumPyro model of X that returns the law of each row's z.
        X: Covariates, as for `from_numpyro`.
        y: The response, (n,).
        upper: For censored rows, (n,): row i lies above y[i] and at or below upper[i].
        weights: How many times each row counts, (n,).

    Returns:
        A NumPyro model of no arguments. It has the sites of `model`, and "g_cells", which sets g.
    """
    program, _, packed, given = _read(model, X, y)
    data = read_data(Inputs({"X": given}, y, weights, upper=upper), keep_rows=True)
    return narrow(Joint.of(program, packed, data), data.dtype)


def _read(model: Data, X: Data, y: Data) -> tuple[Program, Sites, Data, Data]:
    """The model and its sites; and X as a matrix, and in the form whose checks can name its columns."""
    if not callable(model):
        raise ValueError(
            f"model must be a function of X, not {type(model).__name__}. It comes before X and y."
        )
    covariates = Covariates.of(X)
    packed = covariates.packed(X, "X")
    program, sites = Program.of(model, covariates, packed)
    # A law that has no cdf is refused before any sampler meets it.
    jax.eval_shape(lambda X: program.given({}, X), packed)
    return program, sites, packed, X if hasattr(X, "columns") else packed


def _require_continuous(sites: Sites) -> None:
    other = "Or draw from numpyro_model with {}, and pass the result as samples=."
    if sites.discrete:
        raise ValueError(
            f"NUTS cannot draw the discrete site {sites.discrete[0]!r}. Sum it out, as a "
            f"dist.MixtureSameFamily does. {other.format('DiscreteHMCGibbs')}"
        )
    if sites.params:
        name = next(iter(sites.params))
        raise ValueError(
            f"NUTS would leave the numpyro.param site {name!r} at its first value. Give it a "
            f"prior with numpyro.sample. {other.format('SVI')}"
        )


def _checked_samples(samples: Data, sites: Sites) -> tuple[dict[str, Data], dict[str, Tree]]:
    """The draws of the sample sites, and the values of the param sites. Other entries are ignored."""
    if not isinstance(samples, Mapping):
        raise ValueError(f"samples must be a dict of draws by site, not {type(samples).__name__}.")
    if missing := [name for name in (CELLS, *sites.latent, *sites.params) if name not in samples]:
        raise ValueError(
            f"samples lacks {missing[0]!r}. Pass the draws of every sample site of "
            "numpyro_model(model, X, y), and the value of every param site."
        )
    draws = {
        name: checks.as_numbers(samples[name], f"samples[{name!r}]")
        for name in (CELLS, *sites.latent)
    }
    count = draws[CELLS].shape[:1]
    for name, each in draws.items():
        wanted = (*count, *sites.latent.get(name, each.shape[-1:]))
        if each.shape != wanted:
            raise ValueError(
                f"samples[{name!r}] has shape {each.shape}, and should have {wanted}: one first axis "
                "for the draws of all chains, and then the shape of the site."
            )
        checks.require(abs(each) < np.inf, each, f"samples[{name!r}]", "Draws must be finite.")
    for name, shapes in sites.params.items():
        if [np.shape(leaf) for leaf in jax.tree.leaves(samples[name])] != shapes:
            raise ValueError(
                f"{name!r} is a param site, so pass its one value, with no axis for draws."
            )
    if ORDER in samples:
        draws[ORDER] = checks.as_numbers(samples[ORDER], ORDER)
    return draws, {name: samples[name] for name in sites.params}
