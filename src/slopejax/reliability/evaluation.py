"""Calls of the limit state from the host: NumPy in, NumPy out, and one compiled shape for each kind."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from slopejax._precision import float_type, is_x64, x64
from slopejax.probability.distributions import Distribution
from slopejax.reliability.limit_state import LimitState
from slopejax.reliability.problem import Problem

_BATCH_SECONDS = 1e-3  # the nominal cost of a batch, and so the most that padding can waste
_LARGEST_BATCH = 512
_HOST_BATCH = 64


def cores() -> int:
    """The number of processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def with_jax_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for another thread, where a `with jax.enable_x64()` of this thread would not hold."""
    wanted = is_x64()

    def wrapped(*arguments: Any) -> Any:
        if wanted == is_x64():
            return function(*arguments)
        with x64(wanted):
            return function(*arguments)

    return wrapped


def on_all_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map `function` over `items` in threads. The first runs alone, so that it compiles only once."""
    if len(items) < 4 or cores() == 1:
        return [function(item) for item in items]
    first = function(items[0])
    pool = ThreadPoolExecutor(cores())
    try:
        return [first, *pool.map(with_jax_settings(function), items[1:])]
    finally:
        pool.shutdown(cancel_futures=True)


def shared_batch(limit_state: LimitState) -> int | None:
    """The batch size at which a costly limit state shares work between samples, if it names one."""
    return None if limit_state.on_host else getattr(limit_state, "batch", None)


def close_to_failure(limit_state: LimitState, values: np.ndarray, sign_only: bool) -> np.ndarray:
    """The index of the `values` of g that need refining."""
    band = limit_state.refinement_band
    least = 0 if sign_only and limit_state.never_too_low else -band
    return np.flatnonzero((values > least) & (values < band)) if band else np.arange(0)


def _one(kind: str, problem: Problem, u: Array) -> Any:
    if kind == "value_and_grad":
        return jax.value_and_grad(problem.g)(u)
    x = problem.to_physical(u)
    return x if kind == "physical" else getattr(problem.limit_state, kind)(x)


@functools.partial(jax.jit, static_argnums=0)
def batch_kernel(kind: str, problem: Problem, u: Array) -> Any:
    """One method of the limit state on each row of `u`."""
    if len(u) == 1:  # without vmap, a solver's branches and loops stay real ones
        return jax.tree.map(lambda value: jax.numpy.asarray(value)[None], _one(kind, problem, u[0]))
    return jax.vmap(functools.partial(_one, kind, problem))(u)


class Evaluator:
    """Evaluates a problem on batches `u[n, d]` of standard normals, and counts the calls.

    NaN is returned as it is. Test for failure with ``~(g > 0)``, which counts NaN as failed.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.evaluations = 0
        self.nans = 0
        self._dimension = problem.dimension
        seconds = problem.limit_state.seconds + 5e-9 * self._dimension
        self.batch = int(np.clip(2 ** np.floor(np.log2(_BATCH_SECONDS / seconds)), 1, _LARGEST_BATCH))

    @functools.cached_property
    def _on_device(self) -> Problem:
        return jax.device_put(self.problem)

    def g(self, u: Any) -> np.ndarray:
        return self._counted(self._refined(u, self._map("__call__", u)))

    def sign(self, u: Any) -> np.ndarray:
        """Numbers with the sign of g."""
        shortcut = type(self.problem.limit_state).sign is not LimitState.sign
        values = self._map("sign" if shortcut else "__call__", u)
        return self._counted(self._refined(u, values, sign_only=True))

    def value_and_grad(self, u: Any) -> tuple[np.ndarray, np.ndarray]:
        """g[n] and dg/du[n, d]. Forward differences, where needed, count as d more calls a point."""
        if self.problem.limit_state.differentiable:
            values, gradients = self._map("value_and_grad", u)
            return self._counted(self._refined(u, values, gradients)), gradients
        u, step = self._rows(u), self.problem.limit_state.difference_step
        offsets = step * np.eye(self._dimension + 1, self._dimension, k=-1)
        values = self.g((u[:, None] + offsets).reshape(len(u) * len(offsets), self._dimension))
        values = values.reshape(len(u), len(offsets))
        with np.errstate(invalid="ignore"):
            return values[:, 0], (values[:, 1:] - values[:, :1]) / step

    def physical(self, u: Any) -> dict[str, np.ndarray]:
        """The physical values of every variable, each with one row for each point."""
        u, variables = self._rows(u), self.problem.variables
        if all(isinstance(variable, Distribution) for variable in variables.values()):
            values = self.problem.to_physical(u)
            return {name: np.full(len(u), np.asarray(value), float) for name, value in values.items()}
        values = self._map("physical", u)
        return {name: values[name] for name in variables}

    def _rows(self, u: Any) -> np.ndarray:
        return np.atleast_2d(np.asarray(u, float))

    def _refined(
        self, u: Any, values: np.ndarray, gradients: np.ndarray | None = None, sign_only: bool = False
    ) -> np.ndarray:
        """`values`, with those near zero made exact in place, and their `gradients` too."""
        limit_state = self.problem.limit_state
        close = close_to_failure(limit_state, values, sign_only)
        if len(close) and gradients is None:
            values[close] = limit_state.refined(self.problem, self._rows(u)[close], False)
        elif len(close) and gradients is not None:
            values[close], gradients[close] = limit_state.refined(self.problem, self._rows(u)[close], True)
        return values

    def _counted(self, values: np.ndarray) -> np.ndarray:
        self.evaluations += len(values)
        self.nans += int(np.isnan(values).sum())
        return values

    def _map(self, kind: str, u: Any) -> Any:
        u = self._rows(u).astype(float_type())
        if len(u) and kind != "physical":
            own = self.problem.limit_state.on_rows(self.problem, u, kind == "value_and_grad")
            if own is not None:
                return own
        on_host = self.problem.limit_state.on_host and kind != "physical"
        size = _HOST_BATCH if on_host else 16 if kind == "physical" else self.batch
        shared = shared_batch(self.problem.limit_state)
        if shared and kind in ("__call__", "sign") and 4 * len(u) >= shared:
            size = shared
        if not len(u):
            one = jax.ShapeDtypeStruct((size, self._dimension), u.dtype)
            shapes = batch_kernel.eval_shape(kind, self._on_device, one)
            return jax.tree.map(lambda shape: np.empty((0, *shape.shape[1:])), shapes)

        def run(start: int) -> Any:
            rows = u[start : start + size]
            count = len(rows)
            if count < size and not on_host:
                rows = rows[np.minimum(np.arange(size), count - 1)]
            return jax.tree.map(
                lambda out: np.asarray(out)[:count], batch_kernel(kind, self._on_device, rows)
            )

        starts = range(0, len(u), size)
        parts = [run(start) for start in starts] if on_host else on_all_cores(run, starts)
        return jax.tree.map(lambda *columns: np.concatenate(columns, dtype=float), *parts)
