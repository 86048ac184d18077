"""A fit with fewer draws, for work whose cost grows with their number."""

import dataclasses

import numpy as np

from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Tree


def thinned(fit: Tree, most_draws: int) -> Tree:
    """Evenly spaced draws. Those of a concrete fit are taken on the host, where nothing compiles."""
    count = min(fit.num_draws, most_draws)
    whole = dataclasses.replace(fit, _transformation=fit._g, _proposal=None)
    return _taken(whole, np.arange(count) * fit.num_draws // count)


def _taken(tree: Tree, kept: np.ndarray, per_draw: bool = False) -> Tree:
    if isinstance(tree, tuple):
        return tuple(_taken(each, kept, per_draw) for each in tree)
    if isinstance(tree, dict):
        return {name: _taken(each, kept, per_draw) for name, each in tree.items()}
    if not dataclasses.is_dataclass(tree) or isinstance(tree, type):
        return namespace(tree).asarray(tree)[kept] if per_draw and tree is not None else tree
    changes = {
        field.name: _taken(getattr(tree, field.name), kept, "per_draw" in field.metadata)
        for field in dataclasses.fields(tree)
        if "static" not in field.metadata
    }
    return dataclasses.replace(tree, **changes)
