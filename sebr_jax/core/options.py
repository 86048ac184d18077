"""The options that all samplers share, checked once."""

from dataclasses import dataclass, field

from sebr_jax.core.checks import as_choice, as_count, as_flag
from sebr_jax.core.tracing import under_transformation


@dataclass(frozen=True)
class Options:
    """Everything that shapes a sampler's program. Hashable, so it is one static argument."""

    num_draws: int = 1000
    batch_size: int | None = None
    progress: bool = False
    method: str = "refined"
    fixed_x: bool = False
    fixed_g: bool = False
    approx: str = "laplace"
    num_warmup: int = 0
    num_chains: int = 1
    stacked: bool = field(default_factory=under_transformation)
    """Whether the call may be one of a stack, whose size multiplies every array."""

    def __post_init__(self) -> None:
        as_count(self.num_draws, "num_draws")
        as_count(self.num_warmup, "num_warmup", minimum=0)
        as_count(self.num_chains, "num_chains")
        if self.batch_size is not None:
            as_count(self.batch_size, "batch_size")
        as_choice(self.method, "method", ("refined", "paper"))
        as_choice(self.approx, "approx", ("laplace", "prior", "rank"))
        for name in ("fixed_x", "fixed_g", "progress"):
            as_flag(getattr(self, name), name)

    @property
    def refined(self) -> bool:
        return self.method == "refined"

    @property
    def draws_everything(self) -> bool:
        """Whether x, g and the pilot all vary from draw to draw."""
        return not (self.fixed_x or self.fixed_g or self.approx == "prior")

    @property
    def num_steps(self) -> int:
        """Draws made, with those that the chains drop."""
        return self.num_draws + self.num_warmup * self.num_chains
