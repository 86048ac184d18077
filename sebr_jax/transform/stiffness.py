"""How far g follows a shock, when its slope is held by the likelihood too.

E[δ | Z = t] keeps every residual as it was. But the likelihood also has the factor g′(y), which
resists a change of slope. That matters when a far row pins the regression to the shock: without
it, such a slope's posterior is a tenth too narrow.
"""

from sebr_jax.core import linalg, special
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float

_SHORTEST_RUN = 0.01
"""Nodes closer than this move as one; a stiffer link would only cost float32 its digits."""


def stiffened(
    response: Float[Array, "nodes shocks"], nodes: Array, log_odds: Array, n: Array
) -> Float[Array, "nodes shocks"]:
    """The Δ that minimizes Σ (Δ − response)² + Δ′² over the rows, for noise of unit scale."""
    rows, run = n * xp.diff(special.expit(log_odds)), xp.diff(nodes)
    # The rows of a tie several sd wide are far from one edge or the other, and do not link them.
    link = xp.maximum(rows, 1) / xp.maximum(run, _SHORTEST_RUN) ** 2 * xp.exp(-run * run / 4)
    beside, links = xp.pad(rows, 1, constant_values=1), xp.pad(link, 1)
    mass = (beside[:-1] + beside[1:]) / 2
    system = xp.diag(mass + links[:-1] + links[1:]) - xp.diag(link, 1) - xp.diag(link, -1)
    return linalg.solve_positive(system, mass[:, None] * response)
