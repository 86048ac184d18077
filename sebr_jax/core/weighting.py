"""How many times each row counts, and the means and Gram matrices that follow from it."""

from typing import Any

from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int


@record
class Weighting:
    """Row weights. They multiply the log likelihood, and are never precisions of the noise."""

    weight: Float[Array, " n"]
    """Zero for a row that is absent."""
    binary: bool = static(default=True)
    """Whether every weight is known to be 0 or 1."""
    survey: bool = static(default=False)
    """Whether a row is one sampled unit that stands for many, and not a count of like rows."""
    pooled: bool = static(default=False)
    """Whether each row stands for many others, so that only two moments of its resampling matter."""

    cluster: Int[Array, " n"] | None = None
    """The number of each row's cluster, from 0, where rows are resampled in clusters."""

    @property
    def resampled(self) -> bool:
        """Whether a fit's spread must come from its sampled units, and not from the model."""
        return self.survey or self.cluster is not None

    @property
    def present(self) -> Bool[Array, " n"]:
        return self.weight > 0

    @property
    def total(self) -> Float[Array, ""]:
        """The n of every formula."""
        return self.weight.sum()

    @property
    def root(self) -> Float[Array, " n"]:
        return self.weight if self.binary else xp.sqrt(self.weight)

    def mean(self, values: Float[Array, "... n"]) -> Float[Array, "..."]:
        return values @ self.weight / self.total

    def center(self, values: Float[Array, "... n"]) -> tuple[Array, Array]:
        """The mean, and √w·(values − mean), on which plain least squares is weighted."""
        mean = self.mean(values)
        return mean, (values - mean[..., None]) * self.root

    def scale_rows(self, columns: Float[Array, "n p"]) -> Float[Array, "n p"]:
        """√w·columns, to go with `center`."""
        if on_host() and (self.weight == 1).all():
            return columns  # large data are not copied
        return columns * self.root[:, None]


def column_sums(weight: Float[Array, " n"], columns: Float[Array, "n p"]) -> Float[Array, " p"]:
    """Σᵢ wᵢ xᵢ. Under `vmap`, a product with weights that all data sets share would copy them."""
    return weight @ columns if on_host() else (weight[:, None] * columns).sum(axis=0)


def gram(columns: Float[Array, "n p"], weight: Float[Array, " n"]) -> Float[Array, "p p"]:
    """Σᵢ wᵢ xᵢ xᵢᵀ."""

    def block(columns: Any, weight: Any) -> Array:
        return (columns.T * weight) @ columns

    return reduce_rows(block, (columns, weight), columns.shape[1])
