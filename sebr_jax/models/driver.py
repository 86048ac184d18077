"""The one place that joins data, a model and a link, and that pads, places and compiles.

Concrete input is prepared in NumPy, in float64. So is the pilot, and on small data so are the
draws, wherever the model is portable. What must be compiled is padded to a size class first.
The way is chosen from the arguments alone, so one call always gives the same bits.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from sebr_jax.core import checks, devices, randomness
from sebr_jax.core.batching import size_class
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless
from sebr_jax.core.tracing import in_numpy, is_traced, narrow, on_host_if_concrete, xp
from sebr_jax.core.typing import Data, Key, Seed
from sebr_jax.core.workarounds import compiled_quickly
from sebr_jax.models import registry
from sebr_jax.models.links import Link, Plan
from sebr_jax.models.protocol import Fitted, Model
from sebr_jax.models.registry import Sampler
from sebr_jax.models.reporting import warn_about
from sebr_jax.models.sampling import require_room_for_draws
from sebr_jax.transform.copies import with_ties_split
from sebr_jax.transform.observations import DataSet, read_data
from sebr_jax.transform.planning import takes_shortcut

_OPTIONS = [each.name for each in dataclasses.fields(Options)]
_FEW_ROWS = 1024
"""So many absent rows cost less than another compilation, even in a dense Gaussian process."""


def run(
    function: Callable[..., Any],
    /,
    key: Seed,
    y: Data,
    weights: Data = None,
    sampling_weights: Data = None,
    upper: Data = None,
    **arguments: Any,
) -> Any:
    """Fit a registered sampler, given all the arguments of its public function."""
    sampler, key = registry.lookup(function.__name__), randomness.as_key(key)
    chains = "num_chains" in arguments
    options = Options(**_take(arguments, _OPTIONS), **sampler.link.fixed_options)
    if upper is not None:
        _require_censoring_allowed(options)
    if not options.refined:
        sampler = sampler._replace(model=sampler.published)
    given = _take(arguments, sampler.traits.covariates)
    first, *others = sampler.traits.covariates
    covariates = {first: given[first]} | {
        name: given[name] for name in others if given[name] is not None
    }
    device = devices.committed(*covariates.values(), y)
    with devices.working_on(device):
        data = read_data(covariates, y, weights, sampling_weights, upper)
        data = _checked(sampler, data, options)
        on_host = _runs_on_host(sampler, key, data, arguments, options)
        padded = data
        if not on_host and not options.stacked:
            padded = data.padded(_padded_size(len(checks.as_vector(y, "y")), data.num_rows))
        link = sampler.link.prepare(padded, options, **_take(arguments, sampler.link.arguments))
        model = sampler.model.prepare(padded, options, **arguments)
        fit = _fit(key, link, model, options, data.dtype, on_host)
    weighted = weights is not None or sampling_weights is not None
    fit = dataclasses.replace(
        fit,
        model=sampler.name,
        num_chains=options.num_chains if chains else None,
        _names=checks.joined_names(*covariates.values()),
        _proposal=None
        if weighted or fit._proposal is None
        else fit._proposal.first_rows(data.num_rows),
    )
    warn_about(fit, chains=not sampler.traits.independent)
    return _placed(fit, device)


def _padded_size(given: int, kept: int) -> int:
    """For the rows as given, so that folds which drop different rows share a size.

    But a small part of large data is not padded back to all of it, which may not fit in memory.
    """
    small_part = given - kept > max(kept, _FEW_ROWS)
    return size_class(kept if small_part else max(given, kept))


def _placed(fit: Any, device: Any) -> Any:
    """On a CPU the private parts stay in NumPy: moving each costs more than a member's use of it."""
    if device is not None or is_traced(fit) or not devices.is_cpu():
        return devices.place(fit, device)
    names = [each.name for each in dataclasses.fields(fit) if not each.metadata.get("static")]
    public = {name: getattr(fit, name) for name in names if not name.startswith("_")}
    return dataclasses.replace(fit, **devices.place(public, None))


def _take(arguments: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: arguments.pop(name) for name in names if name in arguments}


def _require_censoring_allowed(options: Options) -> None:
    if not options.refined:
        raise ValueError(
            "method='paper' takes no censored rows (upper=): the published algorithm has none. "
            "Use method='refined'."
        )
    if options.approx == "prior":
        raise ValueError(
            "approx='prior' takes no censored rows (upper=), since the pilot must say where in its "
            "interval each row lies. Leave approx out."
        )


def _checked(sampler: Sampler, data: DataSet, options: Options) -> DataSet:
    if not sampler.traits.sums_suffice:
        data = with_ties_split(data)
    width = sum(each.shape[1] for each in data.covariates.values())
    require_room_for_draws(data.num_rows, width, options, data.dtype)
    if sampler.traits.counts or data.weighting.binary:
        return data
    if not is_traced(data.weighting):
        raise ValueError(
            f"{sampler.name} takes weights of 0 and 1 only, to leave rows out. For other weights, "
            "repeat the rows, or use sbsm or sblm."
        )
    return data.as_mask()


def _runs_on_host(
    sampler: Sampler, key: Key, data: DataSet, arguments: dict[str, Any], options: Options
) -> bool:
    portable = sampler.link.portable and sampler.traits.portable_step
    concrete = not is_traced(key, data.covariates, data.observations, arguments)
    free_of_n = sampler.traits.summaries and takes_shortcut(data.num_rows, data.weighting, options)
    small = data.num_rows * options.num_steps <= sampler.traits.host_elements
    return portable and concrete and (free_of_n or small)


def _fit(key: Key, link: Link, model: Model, options: Options, dtype: Any, on_host: bool) -> Any:
    if model.traits.portable_pilot and not is_traced(key, link, model):
        plan = in_numpy(_plan, key, link, model, options=options)
    else:
        plan = _compiled_plan(key, *narrow((link, model), dtype), options=options)
    inputs = narrow((plan.for_draws, model), dtype)
    if on_host:
        g, fitted = in_numpy(_draw, *inputs, link=type(link), options=options)
    else:
        g, fitted = _compiled_draw(*inputs, link=type(link), options=options)
    posterior = model.traits.posterior
    return _assemble(
        link, plan, g, fitted, model.ok, posterior=posterior, options=options, dtype=dtype
    )


def _plan(key: Key, link: Link, model: Model, *, options: Options) -> Plan:
    return link.plan(key, model, options)


def _draw(plan: Any, model: Model, *, link: Any, options: Options) -> tuple[Any, Fitted]:
    return link.draw(plan, model, options)


_compiled_plan, _compiled_draw = compiled_quickly(_plan), compiled_quickly(_draw)


@on_host_if_concrete
def _assemble(
    link: Link,
    plan: Plan,
    g: Any,
    fitted: Fitted,
    ok: Any,
    *,
    posterior: Any,
    options: Options,
    dtype: np.dtype,
) -> Any:
    """Build the fit, and flag it unless its draws are finite."""
    parts = link.assemble(plan, g, fitted, options)
    finite = xp.isfinite(fitted.theta.sum() + fitted.offset.sum())
    ok = ok & link.ok & finite & parts.transformation.is_valid()
    theta, offset, members = blank_unless(ok, (fitted.theta, fitted.offset, fitted.members or {}))
    fit = posterior(
        _transformation=parts.transformation,
        _offset=offset,
        ok=ok,
        theta=theta,
        _predictor=fitted.predictor,
        _noise=fitted.noise,
        _reports=parts.reports | (fitted.reports or {}),
        _proposal=parts.proposal,
        model="",
        method=parts.method,
        num_chains=None,
        _names=None,
        **members,
    )
    return narrow(fit, dtype)
