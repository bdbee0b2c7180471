"""Counting what JAX compiles and what it sends to the device. The count of calls needs JAX's internals."""

import contextlib
import time
from unittest import mock

import jax
from jax._src import pjit
from jax._src.interpreters import pxla

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        _compiled.append(event) if event.endswith("backend_compile_duration") else None
    )
)


def compilations(work):
    """How many programs `work()` compiles, or reads from the cache on disk."""
    before = len(_compiled)
    work()
    return len(_compiled) - before


@contextlib.contextmanager
def recorded():
    """A list that gets the start and the end of every call of a compiled program. Kernels compile afresh."""
    calls, execute = [], pxla.ExecuteReplicated.__call__

    def timed(self, *arguments):
        start = time.perf_counter()
        result = jax.block_until_ready(execute(self, *arguments))
        calls.append((start, time.perf_counter()))
        return result

    jax.clear_caches()
    with (
        mock.patch.object(pjit, "_get_fastpath_data", lambda *_, **__: None),
        mock.patch.object(pxla.ExecuteReplicated, "__call__", timed),
    ):
        yield calls
