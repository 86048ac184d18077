"""One formula, two ways to run it: in NumPy on the host, or compiled by JAX.

Numerical code calls `xp`, which is `jax.numpy` except inside `in_numpy`. NumPy has nothing to
compile, so it wins on small concrete input; a traced argument always means JAX.
"""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import PartitionSpec

from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.threads import one_blas_thread, side_by_side

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_LARGE_BLOCK = 2**24
"""These bytes exceed all the temporary arrays of a small fit. They are never touched."""


class Watch(NamedTuple):
    """What the loops of a program that Ctrl-C can stop must know; see `interrupts.py`."""

    call: Any
    """The traced number of the call."""
    in_scan: bool = False
    """Within one step of a long scan, a search is too short to be worth watching."""


class _Mode(threading.local):
    host = False
    mapped_axes: frozenset[Any] = frozenset()
    """The axes of a caller's `shard_map` along which the present arguments vary."""
    watch: Watch | None = None


_mode = _Mode()


class _Arrays:
    def __getattribute__(self, name: str) -> Any:
        return getattr(np if _mode.host else jnp, name)


if TYPE_CHECKING:
    # To the type checker both ways are JAX's, whose functions NumPy shares.
    xp = jnp
else:
    xp = _Arrays()


def on_host() -> bool:
    """Whether `xp` is NumPy at present."""
    return _mode.host


@contextlib.contextmanager
def _running(host: bool, mapped_axes: frozenset[Any] = frozenset()) -> Iterator[None]:
    before = _mode.host, _mode.mapped_axes
    _mode.host, _mode.mapped_axes = host, mapped_axes
    try:
        # JAX keeps the trace of an inner function for other callers, so it must hold no watch.
        with watched_by(None):
            yield
    finally:
        _mode.host, _mode.mapped_axes = before


def current_watch() -> Watch | None:
    return _mode.watch


@contextlib.contextmanager
def watched_by(watch: Watch | None) -> Iterator[None]:
    before, _mode.watch = _mode.watch, watch
    try:
        yield
    finally:
        _mode.watch = before


def _varying_axes(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


def varying(state: T) -> T:
    """Mark a loop's state as differing between devices, as `shard_map` wants if the data do."""
    if not _mode.mapped_axes:
        return state
    return jax.tree.map(
        lambda leaf: jax.lax.pcast(
            leaf, tuple(_mode.mapped_axes - _varying_axes(leaf)), to="varying"
        ),
        state,
    )


def is_traced(*values: Any) -> bool:
    return not _mode.host and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)
    )


def under_transformation() -> bool:
    """Whether the caller runs inside `jit`, `vmap` or the like, even with concrete arguments."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is traced, else NumPy; for input that is still being read."""
    return jnp if is_traced(*values) else np


def to_numpy(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


@functools.cache
def _keep_freed_memory() -> None:
    """Free one large block, after which glibc keeps freed memory up to twice its size for reuse.

    Otherwise every small fit returns its temporary arrays to the system, and faults them in again.
    """
    np.empty(_LARGE_BLOCK, np.uint8)


def in_numpy(function: Callable[..., T], *args: Any, **static: Any) -> T:
    """Call a function written with `xp` on concrete arguments."""
    if _mode.host:
        return function(*args, **static)
    _keep_freed_memory()
    # As in JAX, a branch that is not taken may overflow or divide by zero.
    with _running(host=True), one_blas_thread(), np.errstate(all="ignore"):
        return function(*to_numpy(args), **static)


def host_map(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """[function(item) for item in items], from inside `in_numpy`, on several threads."""

    def on_its_thread(item: Any) -> T:
        with _running(host=True), np.errstate(all="ignore"):
            return function(item)

    return side_by_side(on_its_thread, items)


def in_float64(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call with 64-bit JAX, for this thread and this call only, and return NumPy arrays."""
    with jax.enable_x64(True):
        return to_numpy(function(*args, **options))


def compiled(function: F, **jit_options: Any) -> F:
    """`jax.jit` with full-precision matrix products. Keyword-only arguments are static."""
    parameters = inspect.signature(function).parameters.values()
    static_names = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(args)))
        with _running(False, axes), jax.default_matmul_precision("highest"), usual_promotion():
            return function(*args, **kwargs)

    program = jax.jit(precise, static_argnames=static_names, **jit_options)

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        mesh = _explicit_mesh(args)
        if mesh is None:
            return program(*args, **static)
        # Explicit axes want the sharding of every gather and loop spelled out. XLA can infer them.
        with jax.sharding.use_abstract_mesh(mesh):
            inferred = functools.partial(program, **static)
            return jax.sharding.auto_axes(inferred, out_sharding=PartitionSpec())(*args)

    return cast(F, call)


def _explicit_mesh(args: Any) -> Any:
    for leaf in jax.tree.leaves(args):
        if (
            isinstance(leaf, jax.core.Tracer)
            and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes
        ):
            return mesh
    return None


def on_host_if_concrete(function: F) -> F:
    """Run a function written with `xp` in NumPy, or compiled if an argument is traced."""
    traced = compiled(function)

    @functools.wraps(function)
    def dispatch(*args: Any, **static: Any) -> Any:
        return traced(*args, **static) if is_traced(args) else in_numpy(function, *args, **static)

    return cast(F, dispatch)


def widen(values: Any) -> Any:
    """Floating-point values in the widest precision at hand: float64, unless they are traced."""
    if not is_traced(values):
        return np.asarray(values, np.float64)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


def narrow(tree: T, dtype: Any) -> T:
    """Every floating-point leaf in the precision of the fit."""

    def cast_leaf(leaf: Any) -> Any:
        array = leaf if is_traced(leaf) else np.asarray(leaf)
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    with np.errstate(over="ignore"):
        return jax.tree.map(cast_leaf, tree)
