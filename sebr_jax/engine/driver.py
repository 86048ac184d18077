"""The one place that joins data, a model and an algorithm, and that pads, places and compiles.

Concrete input is prepared in NumPy, in float64. So is the pilot, and on small data so are the
draws, wherever the model is portable and the data are not committed to an accelerator.
What must be compiled is padded to a size class first.
The way is chosen from the arguments alone, so one call always gives the same bits.
"""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax

from sebr_jax.core import checks, devices, interrupts, randomness
from sebr_jax.core.batching import size_class
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import in_numpy, is_traced, narrow, on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Key, Seed, Tree
from sebr_jax.core.workarounds import compiled_quickly
from sebr_jax.engine import costs, registry
from sebr_jax.engine.protocol import (
    Algorithm,
    Fitted,
    ForAssembly,
    ForDraws,
    G,
    Plan,
    Regression,
    Traits,
)
from sebr_jax.engine.refined import thins_rows
from sebr_jax.engine.reporting import warn_about
from sebr_jax.engine.stratified import Stratified
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.curve.deferred import Deferred, built
from sebr_jax.transform.curve.transformation import Transformation
from sebr_jax.transform.response.copies import with_ties_split
from sebr_jax.transform.response.observations import DataSet, Inputs, read_data

P = TypeVar("P", bound=Posterior)

_FEW_ROWS = 1024
"""Data may always be padded with this many absent rows, which cost less than another compilation,
even in a dense Gaussian process."""


@usual_promotion()
def run(
    function: Callable[..., P],
    key: Seed,
    inputs: Inputs,
    options: Options,
    variant: registry.ModelClass | None = None,
    /,
    **settings: object,
) -> P:
    """Fit a registered sampler. The `settings` are those of its model's `prepare`.

    A `variant` is a model that this call takes in place of the registered one.
    """
    sampler, key = registry.sampler_of(function), randomness.as_key(key)
    model_class, algorithm_class = sampler.chosen(options.method)
    model_class = variant or model_class
    if inputs.strata is not None or inputs.entry is not None:
        algorithm_class = Stratified
    traits, first = model_class.traits, next(iter(inputs.covariates))
    covariates = {
        name: X for name, X in inputs.covariates.items() if name == first or X is not None
    }
    device = devices.committed(*covariates.values(), inputs.y)
    with devices.working_on(device):
        data = read_data(inputs._replace(covariates=covariates), traits.keeps_rows)
        data = padded = _checked(sampler.name, traits, data, options)
        suits_host = (
            algorithm_class.portable
            and not devices.is_accelerator(device)
            and _suits_host(traits, data, options)
        )
        _require_room(traits, data, options, suits_host, learns_g=sampler.algorithm is None)
        if not (suits_host or options.stacked or traits.keeps_rows):
            padded = data.padded(_padded_size(len(checks.as_vector(inputs.y, "y")), data.num_rows))
        model = model_class.prepare(padded, options, **settings)
        algorithm = algorithm_class.prepare(padded, inputs, options)
        parts = _fit(key, algorithm, model, options, data, suits_host)
    plain = inputs.weights is None and inputs.sampling_weights is None and inputs.cluster is None
    proposal = parts["_proposal"] if plain else None
    parts["_proposal"] = proposal and proposal.first_rows(data.num_rows)
    parts = _placed(parts, device)
    if data.strata is not None:
        parts["strata"] = data.strata
    fit = traits.posterior(
        **parts,
        model=sampler.name,
        method=algorithm.method,
        num_chains=options.num_chains if sampler.takes("num_chains") else None,
        _names=checks.joined_names(*covariates.values()),
    )
    warn_about(fit, traits)
    return cast(P, fit)


def _padded_size(given: int, kept: int) -> int:
    """For the rows as given, so that folds which drop different rows share a size.

    But a small part of large data is not padded back to all of it, which may not fit in memory.
    """
    small_part = given - kept > max(kept, _FEW_ROWS)
    return size_class(kept if small_part else max(given, kept))


def _placed(parts: dict[str, Tree], device: jax.Device | None) -> dict[str, Tree]:
    """On a CPU the private parts stay in NumPy: moving each costs more than a method's use of it."""
    if is_traced(parts["ok"]):
        return devices.place(parts, device)
    if device is not None or not devices.is_cpu():
        return devices.place(parts | {"_transformation": built(parts["_transformation"])}, device)
    public = {name: value for name, value in parts.items() if not name.startswith("_")}
    on_first_use = functools.partial(built, parts["_transformation"])
    return parts | devices.place(public, None) | {"_transformation": on_first_use}


def _checked(name: str, traits: Traits, data: DataSet, options: Options) -> DataSet:
    if not traits.sums_suffice:
        data = with_ties_split(data)
    if traits.counts or data.weighting.binary:
        return data
    if not is_traced(data.weighting):
        raise ValueError(
            f"{name} takes weights of 0 and 1 only, to leave rows out. For other weights, "
            "repeat the rows, or use sbsm or sblm."
        )
    return data.as_mask()


def _require_room(
    traits: Traits, data: DataSet, options: Options, suits_host: bool, learns_g: bool
) -> None:
    route = costs.Route(
        traced=options.stacked,
        draws_on_host=suits_host and not options.stacked,
        visits_rows=not (learns_g and thins_rows(traits, data.weighting, options)),
        learns_g=learns_g,
    )
    costs.require_room(data.num_rows, data.num_columns, route, options, data.dtype)


def _suits_host(traits: Traits, data: DataSet, options: Options) -> bool:
    """Whether NumPy would finish the draws before XLA had compiled them."""
    small = data.num_rows * options.num_steps <= traits.host_elements
    return traits.portable_step and (small or thins_rows(traits, data.weighting, options))


def _fit(
    key: Key,
    algorithm: Algorithm[ForDraws, ForAssembly, G],
    model: Regression[Tree],
    options: Options,
    data: DataSet,
    suits_host: bool,
) -> dict[str, Tree]:
    concrete, dtype = not is_traced(key, algorithm, model), data.dtype
    is_long = costs.is_long(data.num_rows, data.num_columns, model.traits, options)
    make_plan, draw = _STOPPABLE if is_long and not options.stacked else _COMPILED
    if concrete and model.traits.portable_pilot:
        plan = in_numpy(_plan, key, algorithm, model, options=options)
    else:
        plan = make_plan(key, *narrow((algorithm, model), dtype), options=options)
    inputs, kind = narrow((plan.for_draws, model), dtype), type(algorithm)
    if concrete and suits_host:
        g, fitted = in_numpy(_draw, *inputs, kind=kind, options=options)
    else:
        g, fitted = draw(*inputs, kind=kind, options=options)
    fields, transformation = _assemble(algorithm, plan, g, fitted, model.ok, options=options)
    return narrow(fields, dtype) | {"_transformation": transformation}


def _plan(
    key: Key,
    algorithm: Algorithm[ForDraws, ForAssembly, G],
    model: Regression[Tree],
    *,
    options: Options,
) -> Plan[ForDraws, ForAssembly]:
    return algorithm.plan(key, model, options)


def _draw(
    plan: ForDraws,
    model: Regression[Tree],
    *,
    kind: type[Algorithm[ForDraws, ForAssembly, G]],
    options: Options,
) -> tuple[G, Fitted]:
    return kind.draw(plan, model, options)


_COMPILED = compiled_quickly(_plan), compiled_quickly(_draw)
_STOPPABLE = interrupts.stoppable(_plan), interrupts.stoppable(_draw)


@on_host_if_concrete
def _assemble(
    algorithm: Algorithm[ForDraws, ForAssembly, G],
    plan: Plan[ForDraws, ForAssembly],
    g: G,
    fitted: Fitted,
    ok: Array,
    *,
    options: Options,
) -> tuple[dict[str, Tree], Transformation | Deferred]:
    """The fields of the fit, which is flagged unless its draws are finite, and its draws of g."""
    parts = algorithm.assemble(plan, g, fitted, options)
    each_draw = fitted.theta.sum(axis=1) + fitted.offset + fitted.sigma
    ok = ok & parts.ok & xp.isfinite(each_draw.sum())
    draws = {"theta": fitted.theta, "_offset": fitted.offset} | (fitted.attributes or {})
    others = {
        "ok": ok,
        "_predictor": fitted.predictor,
        "_noise": fitted.noise,
        "_reports": parts.reports | (fitted.reports or {}),
        "_proposal": parts.proposal,
    }
    return blank_unless(ok, draws) | others, parts.transformation
