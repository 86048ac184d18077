"""What the driver joins: a model, which is a regression, and an algorithm, which supplies its g.

DataSet ──► prepare ──► pilot ──► draws of g ──► step ──► finish ──► Posterior
"""

import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from sebr_jax.core.options import Options
from sebr_jax.core.typing import Array, Bool, Float, Key, Tree
from sebr_jax.engine.proposal import Proposal
from sebr_jax.posterior.fit import Posterior
from sebr_jax.posterior.law import Predictor
from sebr_jax.transform.curve.deferred import Deferred
from sebr_jax.transform.curve.transformation import Transformation
from sebr_jax.transform.numerics.noise import Noise, NormalNoise
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.observations import DataSet, Inputs
from sebr_jax.transform.response.response import Response

State = TypeVar("State")
"""What a model's pilot keeps for its step."""
Given = TypeVar("Given", contravariant=True)
ForDraws = TypeVar("ForDraws")
ForAssembly = TypeVar("ForAssembly")
G = TypeVar("G")
"""An algorithm's draws of g, before they are assembled."""


@dataclasses.dataclass(frozen=True)
class Traits:
    covariates: tuple[str, ...] = ("X",)
    """The sampler's arguments that are matrices with a row for each y."""
    posterior: type[Posterior] = Posterior
    portable_pilot: bool = True
    portable_step: bool = False
    """Whether that part is written with `xp`, so that concrete input needs no compilation."""
    host_elements: float = 2**24
    """Rows times draws up to which a portable step is done before XLA would have compiled it."""
    random_pilot: bool = False
    """Whether the pilot takes a key."""
    thins_rows: bool = False
    """Whether the draws of g may rest on thinned rows, if the data are large.

    The pilot must then be final, or the step must take the `SufficientStatistics` of z.
    """
    counts: bool = True
    """Whether weights other than 0 and 1 are supported."""
    collinear: bool = False
    """Whether columns may be collinear."""
    locations: bool = False
    """Whether the first matrix holds locations, which have no slopes."""
    terms: bool = False
    """Whether it takes smooth terms, groups and a spread."""
    quantile: bool = False
    """Whether f is a quantile, at the level `tau`."""
    sums_suffice: bool = True
    """Whether the step needs only the mean and the spread of z among the copies of a row."""
    scale_free: bool = True
    """Whether the step draws the scale of z, so that a baseline may standardize y."""
    independent: bool = False
    """Whether the draws are independent, even if the sampler takes a number of chains."""
    keeps_rows: bool = False
    """Whether it must see the rows as they were given, with none dropped and none added."""
    runs_chains: bool = False
    """Whether its pilot is a Markov chain of unknown cost."""
    lists_subsets: bool = False
    """Whether each step visits all 2^p subsets of the columns."""
    prior: str = "the default, which is weak and scaled to the columns"
    """What a summary says of its prior."""
    slope_note: str = ""
    """What a summary adds to its account of a coefficient."""


class Draw(NamedTuple):
    """One draw of z = intercept + f(x; coefficients) + sigma·ε, or a stack of them."""

    intercept: Float[Array, "..."]
    sigma: Float[Array, "..."]
    coefficients: Float[Array, "... p"]
    extra: Tree = None
    g: Float[Array, "... nodes"] | None = None
    """The draw's g, if the step has changed it."""


class Step(Protocol):
    """A model's regression on one draw of z.

    A portable step takes arguments with leading axes for draws or chains; any other is mapped.
    """

    def start(self) -> Tree:
        """The state that passes from draw to draw; None if the draws are independent."""

    def variates(self, key: Key) -> Tree:
        """The random numbers of one step, or just its key. They are made ahead of the chain."""

    def __call__(self, variates: Tree, state: Tree, data: Tree, /) -> tuple[Tree, Draw]:
        """`data` is a `LatentData`, its `SufficientStatistics`, or a final pilot's deviation."""


class Fitted(NamedTuple):
    """The draws of f on the identified scale, (g − intercept) / sigma."""

    intercept: Float[Array, " draws"]
    sigma: Float[Array, " draws"]
    predictor: Predictor
    theta: Float[Array, "draws p"]
    offset: Float[Array, " draws"]
    """xᵀθ at the centre of X."""
    noise: Noise | None = NormalNoise()
    attributes: dict[str, Tree] | None = None
    """The fields that the model's class of posterior adds."""
    reports: dict[str, Array] | None = None
    prior_basis: Float[Array, "n p"] | None = None
    """For importance resampling: under the prior, f is this times standard normals."""
    prior_scale: Float[Array, ""] | None = None
    """It multiplies `prior_basis`, and is kept apart so that the basis need not be copied."""

    def identified(self, g: Float[Array, "draws nodes"]) -> Float[Array, "draws nodes"]:
        """The draws of g on the same scale."""
        return (g - self.intercept[:, None]) / self.sigma[:, None]


class Regression(Protocol[Given]):
    """A record of the prepared data and settings, which regresses on draws of z."""

    traits: ClassVar[Traits]

    @classmethod
    def prepare(cls, data: DataSet, options: Options, /, *_: Any, **settings: Any) -> Self:
        """Check and encode the covariates, and the sampler's own arguments."""

    @property
    def ok(self) -> Bool[Array, ""]: ...

    def step(self, state: Given, options: Options, /) -> Step: ...

    def finish(self, state: Given, step: Tree, draws: Draw, options: Options, /) -> Fitted:
        """`step` is what `step` gave."""


class Model(Regression[State], Protocol):
    """What the refined method needs."""

    def pilot(self, key: Key, response: Response, options: Options, /) -> Pilot[State]: ...


class PublishedModel(Regression[State], Protocol):
    """What the paper's method needs."""

    def published_pilot(
        self, key: Key, response: Response, options: Options, /
    ) -> Pilot[State]: ...


class BaselineModel(Regression[State], Protocol):
    """What a parametric g needs."""

    def state_given(self, z: Float[Array, " n"], /) -> State: ...


class Plan(NamedTuple, Generic[ForDraws, ForAssembly]):
    """What is worked out once, before any draw."""

    for_draws: ForDraws
    """Its shapes depend on the data only through their size, so that a program can be used again."""
    for_assembly: ForAssembly


class Assembled(NamedTuple):
    transformation: Transformation | Deferred
    reports: dict[str, Array]
    ok: Bool[Array, ""]
    proposal: Proposal | None = None


class Algorithm(Protocol[ForDraws, ForAssembly, G]):
    """A record of the prepared response. The driver calls its methods in this order.

    `model` is a `Model`, a `PublishedModel` or a `BaselineModel`, as the algorithm needs.
    """

    method: ClassVar[str]
    portable: ClassVar[bool]
    """Whether the algorithm is written with `xp`, and so runs on the host too."""

    @classmethod
    def prepare(cls, data: DataSet, inputs: Inputs, options: Options, /) -> Self: ...

    def plan(self, key: Key, model: Any, options: Options, /) -> Plan[ForDraws, ForAssembly]: ...

    @staticmethod
    def draw(plan: ForDraws, model: Any, options: Options, /) -> tuple[G, Fitted]:
        """The draws of g, and those of f."""

    def assemble(
        self, plan: Plan[ForDraws, ForAssembly], g: G, fitted: Fitted, options: Options, /
    ) -> Assembled: ...
