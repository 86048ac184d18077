"""The samplers by name, each with the model and the algorithm that it joins."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar, cast

from sebr_jax.core.checks import as_choice, nearest
from sebr_jax.core.typing import Tree
from sebr_jax.engine.paper import Paper
from sebr_jax.engine.protocol import Algorithm, Regression, Traits
from sebr_jax.engine.refined import Refined

F = TypeVar("F", bound=Callable[..., object])
ModelClass = type[Regression[Tree]]
AlgorithmClass = type[Algorithm[Tree, Tree, Tree]]


class UnknownOption(TypeError, ValueError):
    """Python calls an unknown keyword a `TypeError`, and other bad input here is a `ValueError`."""


class Sampler(NamedTuple):
    function: Callable[..., Any]
    model: ModelClass
    algorithm: AlgorithmClass | None
    """None where the sampler's `method` chooses it."""
    published: ModelClass
    """The model under method="paper", which is usually the same."""
    named: bool = True
    """Whether formulas and scikit-learn can call it, as they can any function of (key, X, y)."""

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def traits(self) -> Traits:
        return self.model.traits

    def chosen(self, method: str) -> tuple[ModelClass, AlgorithmClass]:
        """The model and the algorithm of a call."""
        if method == "paper":
            return self.published, self.algorithm or Paper
        return self.model, self.algorithm or Refined

    def takes(self, argument: str) -> bool:
        return argument in inspect.signature(self.function).parameters

    def without_lacking(self, arguments: dict[str, object]) -> dict[str, object]:
        """The arguments but those of features that it lacks, which must ask for nothing."""
        lacking = [name for name in _FEATURES if name in arguments and not self.takes(name)]
        for name in lacking:
            value = arguments[name]
            is_normal = name == "noise" and isinstance(value, str) and value == "normal"
            # Every model but quantile regression has normal noise.
            if value is not None and (self.traits.quantile or not is_normal):
                raise ValueError(refusal(self.name, name))
        return {name: value for name, value in arguments.items() if name not in lacking}

    def require_known(self, names: Iterable[str], also: Iterable[str] = ()) -> None:
        """Refuse an option that it lacks. The nearest may be among `also`, which are the caller's."""
        own = inspect.signature(self.function).parameters
        if any(each.kind is each.VAR_KEYWORD for each in own.values()):
            return
        for name in (each for each in names if each not in own):
            options = [each for each in own if own[each].default is not own[each].empty]
            close = nearest(name, [*options, *also])
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(options)}."
            if able := _takers(name):
                hint = f"These models do: {able}. {hint}"
            raise UnknownOption(f"{self.name} takes no option {name!r}. {hint}")


_FEATURES = {
    "upper": "censored rows",
    "cluster": "clusters",
    "noise": "choice of noise",
    "prior": "stated prior",
    "strata": "strata",
    "entry": "delayed entry",
}
_SAMPLERS: dict[str, Sampler] = {}


def register(
    model: ModelClass,
    algorithm: AlgorithmClass | None = None,
    published: ModelClass | None = None,
    named: bool = True,
) -> Callable[[F], F]:
    """Make a public function a sampler, which formulas and scikit-learn can then name."""

    def add(function: F) -> F:
        function = _refusing_by_name(function)
        _SAMPLERS[function.__name__] = Sampler(
            function, model, algorithm, published or model, named
        )
        return function

    return add


def _refusing_by_name(function: F) -> F:
    """With the same signature, but for an option that it lacks, an error that says what would do."""
    own = inspect.signature(function).parameters.keys()

    @functools.wraps(function)
    def sampler(*args: object, **arguments: object) -> object:
        if not arguments.keys() <= own:
            registered = sampler_of(function)
            arguments = registered.without_lacking(arguments)
            registered.require_known(arguments)
        return function(*args, **arguments)

    return cast(F, sampler)


def refusal(name: str, argument: str) -> str:
    feature = _FEATURES[argument]
    return f"{name} takes no {feature} ({argument}=). These models do: {_takers(argument)}."


def _takers(argument: str) -> str:
    return ", ".join(names_of(lambda each: each.takes(argument)))


def sampler_of(function: Callable[..., object]) -> Sampler:
    return _SAMPLERS[function.__name__]


def lookup(name: str) -> Sampler:
    return _SAMPLERS[as_choice(name, "model", names_of(lambda _: True))]


def names_of(condition: Callable[[Sampler], bool]) -> list[str]:
    """For an error that says which samplers would do."""
    return [name for name, each in _SAMPLERS.items() if each.named and condition(each)]
