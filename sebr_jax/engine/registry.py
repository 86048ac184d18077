"""The samplers by name, each with the model and the algorithm that it joins."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from sebr_jax.core.checks import as_choice
from sebr_jax.engine.paper import Paper
from sebr_jax.engine.protocol import Traits
from sebr_jax.engine.refined import Refined

F = TypeVar("F", bound=Callable[..., Any])


class Sampler(NamedTuple):
    function: Callable[..., Any]
    model: Any
    algorithm: Any
    """None where the sampler's `method` chooses it."""
    published: Any
    """The model under method="paper", which is usually the same."""

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def traits(self) -> Traits:
        return self.model.traits

    def chosen(self, method: str) -> tuple[Any, Any]:
        """The model and the algorithm of a call."""
        if method == "paper":
            return self.published, self.algorithm or Paper
        return self.model, self.algorithm or Refined

    def takes(self, argument: str) -> bool:
        return argument in inspect.signature(self.function).parameters

    def without_lacking(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The arguments but those of features that it lacks, which must ask for nothing."""
        lacking = [name for name in _FEATURES if name in arguments and not self.takes(name)]
        for name in lacking:
            value = arguments[name]
            is_normal = name == "noise" and isinstance(value, str) and value == "normal"
            # Every model but quantile regression has normal noise.
            if value is not None and (self.traits.quantile or not is_normal):
                raise ValueError(refusal(self.name, name))
        return {name: value for name, value in arguments.items() if name not in lacking}


_FEATURES = {"upper": "censored rows", "cluster": "clusters", "noise": "choice of noise"}
_SAMPLERS: dict[str, Sampler] = {}


def register(model: Any, algorithm: Any = None, published: Any = None) -> Callable[[F], F]:
    """Make a public function a sampler, which formulas and scikit-learn can then name."""

    def add(function: F) -> F:
        function = _refusing_by_name(function)
        _SAMPLERS[function.__name__] = Sampler(function, model, algorithm, published or model)
        return function

    return add


def _refusing_by_name(function: F) -> F:
    """With the same signature, but for a feature that it lacks, an error that names those with it."""
    lacking = [name for name in _FEATURES if name not in inspect.signature(function).parameters]

    @functools.wraps(function)
    def sampler(*args: Any, **arguments: Any) -> Any:
        return function(*args, **lookup(function.__name__).without_lacking(arguments))

    return cast(F, sampler) if lacking else function


def refusal(name: str, argument: str) -> str:
    able = ", ".join(names_of(lambda each: each.takes(argument)))
    return f"{name} takes no {_FEATURES[argument]} ({argument}=). These models do: {able}."


def lookup(name: str) -> Sampler:
    return _SAMPLERS[as_choice(name, "model", list(_SAMPLERS))]


def names_of(condition: Callable[[Sampler], bool]) -> list[str]:
    """For an error that says which samplers would do."""
    return [name for name, each in _SAMPLERS.items() if condition(each)]
