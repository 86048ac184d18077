"""Let Ctrl-C stop a long compiled program.

Python hears a signal only between its own instructions, and XLA cannot be cancelled. So the program
runs on another thread, and its loops ask the host, a few times a second, whether to go on. They take
the same steps as ever. Other programs have none of this.
"""

import collections
import concurrent.futures
import functools
import itertools
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core.settings import for_another_thread
from sebr_jax.core.tracing import Watch, watched_by
from sebr_jax.core.workarounds import compiled_quickly

T = TypeVar("T")
State = TypeVar("State")

_PIECE_SECONDS = 0.1
"""A compiled loop runs for about this many seconds, or more, between checks for an interruption.
A check takes under a thousandth of a second."""
_MOST_STEPS = 2**20
"""A loop takes at most this many steps between checks for an interruption.
Otherwise a loop that ends before its next check would double the count until it overflowed."""


class _Pace:
    """How many steps a loop may take before it asks again: as many as fill a piece."""

    def __init__(self) -> None:
        self.steps, self.asked = 1, -np.inf

    def next_steps(self) -> int:
        before, self.asked = self.asked, time.monotonic()
        if self.asked - before < _PIECE_SECONDS:
            self.steps = min(2 * self.steps, _MOST_STEPS)
        elif self.asked - before > 4 * _PIECE_SECONDS:
            self.steps = max(self.steps // 2, 1)
        return self.steps


_awaited: dict[int, dict[object, _Pace]] = {}
"""The paces of the loops of each call, for as long as its caller waits for it."""
_calls = itertools.count()


def stoppable(function: Callable[..., T]) -> Callable[..., T]:
    """`function` compiled, for concrete arguments. It ends soon after its caller is interrupted."""

    def watched(call: Any, *args: Any, static: tuple[tuple[str, Any], ...]) -> T:
        with watched_by(Watch(call)):
            return function(*args, **dict(static))

    program = compiled_quickly(watched)

    def run(*args: Any, **static: Any) -> T:
        call = next(_calls)

        @for_another_thread
        def work() -> T:
            result = program(np.int32(call), *args, static=tuple(static.items()))
            return jax.block_until_ready(result)

        _awaited[call] = collections.defaultdict(_Pace)
        try:
            # Only the main thread hears Ctrl-C.
            return (
                _beside(work) if threading.current_thread() is threading.main_thread() else work()
            )
        finally:
            del _awaited[call]

    return run


def _beside(work: Callable[[], T]) -> T:
    """work(), on a thread of its own, which is left to end by itself if this one is interrupted."""
    worker = concurrent.futures.ThreadPoolExecutor(1)
    future = worker.submit(work)
    worker.shutdown(wait=False)
    # On Windows, a wait with no end would not hear the signal.
    while not concurrent.futures.wait([future], _PIECE_SECONDS).done:
        pass
    return future.result()


def _allowed_steps(loop: object, call: Any, _piece: Any) -> np.int32:
    paces = _awaited.get(int(call))
    return np.int32(0 if paces is None else paces[loop].next_steps())


def while_loop(
    watch: Watch, unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """As `lax.while_loop`, in pieces. It ends early only if nobody waits for its result."""
    ask, zero = functools.partial(_allowed_steps, object()), np.int32(0)

    def piece(now: tuple[State, Any, Any]) -> tuple[State, Any, Any]:
        state, number, _ = now
        # The number of the piece keeps XLA from asking just once.
        allowed = jax.pure_callback(ask, zero, watch.call, number, vmap_method="sequential")
        state, _ = lax.while_loop(
            lambda now: unfinished(now[0]) & (now[1] < allowed),
            lambda now: (step(now[0]), now[1] + 1),
            (state, zero),
        )
        return state, number + 1, allowed > 0

    return lax.while_loop(lambda now: unfinished(now[0]) & now[2], piece, (state, zero, True))[0]


def scan(
    watch: Watch, step: Callable[[State, Any], tuple[State, T]], state: State, inputs: Any
) -> tuple[State, T]:
    """As `lax.scan`, in pieces."""
    length = len(jax.tree.leaves(inputs)[0])

    @jax.jit
    def step_at(number: Any, state: State) -> tuple[State, T]:
        with watched_by(watch._replace(in_scan=True)):
            return step(state, jax.tree.map(lambda each: each[number], inputs))

    def advance(now: tuple[Any, State, T]) -> tuple[Any, State, T]:
        number, state, outputs = now
        state, output = step_at(number, state)
        write = functools.partial(lax.dynamic_update_index_in_dim, index=number, axis=0)
        return number + 1, state, jax.tree.map(write, outputs, output)

    shapes = step_at.eval_shape(np.int32(0), state)[1]
    outputs = jax.tree.map(lambda each: jnp.zeros((length, *each.shape), each.dtype), shapes)
    start: Any = np.int32(0), state, outputs
    return while_loop(watch, lambda now: now[0] < length, advance, start)[1:]
