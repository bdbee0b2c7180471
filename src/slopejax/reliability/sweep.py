"""The work of direct Monte Carlo: from a range of sample numbers to tallies."""

import bisect
import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Generator
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from slopejax import _devices
from slopejax.reliability import sharding
from slopejax.reliability.evaluation import close_to_failure
from slopejax.reliability.fs_distribution import FsDistribution
from slopejax.reliability.limit_state import LimitState
from slopejax.reliability.problem import Problem
from slopejax.reliability.samplers import Sampler
from slopejax.reliability.sampling_kernel import (
    HOST_CHUNK,
    Kernel,
    chunk_summary,
    footprint,
    power_of_two,
)
from slopejax.reliability.screening import settle
from slopejax.reliability.tally import KEPT_FAILING, Tally, count

# The sample counts at which a run records its history and may stop, about 9% apart. They do not depend on
# the size of a chunk, so neither does the result.
MILESTONES = sorted({HOST_CHUNK * round(2 ** (k / 8)) for k in range(8 * 43)})
_NOMINAL_UNSCREENED = 0.01
_REFINED_AT_ONCE = 256


def overrides(limit_state: LimitState, method: str) -> bool:
    return getattr(type(limit_state), method) is not getattr(LimitState, method)


def seconds_per_sample(problem: Problem, *, needs_g: bool) -> float:
    """The nominal cost of a sample on one core."""
    limit_state = problem.limit_state
    if not needs_g and limit_state.screen_band is not None:
        return footprint("screen", problem).seconds + _after_screen(limit_state)
    if limit_state.on_host:
        return max(limit_state.seconds, 1e-5)
    kind = "sign" if overrides(limit_state, "sign") and not needs_g else "__call__"
    return footprint(kind, problem).seconds + limit_state.refinement_seconds


def _after_screen(limit_state: LimitState) -> float:
    """The nominal cost of what a screen leaves open, averaged over all samples."""
    return _NOMINAL_UNSCREENED * max(limit_state.seconds, 1e-9) + limit_state.refinement_seconds


class Sweep:
    """Evaluates the samples of one run.

    Args:
        band: screen the samples with this band, or None to pass all of them to the limit state.
        thresholds: if not None, use g itself and tally the distribution of FS as well.
    """

    def __init__(
        self, problem: Problem, sampler: Sampler, band: float | None, thresholds: tuple[float, ...] | None
    ) -> None:
        limit_state = problem.limit_state
        self.sampler, self.band, self.thresholds = sampler, band, thresholds
        self.distribution: FsDistribution | None = None
        self.earlier = Tally()  # what the run holds so far; it only saves work
        memory = min((_devices.memory(device) or math.inf for device in _devices.devices()), default=math.inf)
        memory = min(float(message) for message in sharding.exchange(str(memory).encode()))
        limit = int(memory) if math.isfinite(memory) else None
        kind = "sign" if thresholds is None and overrides(limit_state, "sign") else "__call__"
        self._keep_near = overrides(limit_state, "review") or limit_state.refinement_band > 0
        signs_only = band is None and thresholds is None and limit is None and not self._keep_near
        self._exact = Kernel(kind, problem, sampler, limit, signs_only=signs_only)
        self._screen = None if band is None else Kernel("screen", problem, sampler, limit)
        self._chunk = self._exact.chunk
        if self._screen is not None:
            patience = power_of_two(0.25 / _after_screen(limit_state))
            self._chunk = min(self._screen.chunk, max(patience, 1024, self._screen.tile), 2**18)
        self._checks = 16 if limit_state.seconds < 1e-3 else 2
        final = not self._exact.on_host and not limit_state.refinement_band
        self._summarise = limit is not None and final and sampler.designs == 1
        self._pilot = np.empty(0)
        self._stopped = threading.Event()

    def choose_bins(self, samples: int) -> None:
        """Fit the histogram's bins to the first samples, whose values are kept."""
        cheap = seconds_per_sample(self._exact.problem, needs_g=True) < 1e-4 and not self._exact.on_host
        number, device = min(samples, 4096 if cheap else HOST_CHUNK), _devices.devices()[0]
        counts = {first: min(self._chunk, number - first) for first in range(0, number, self._chunk)}
        parts = [np.asarray(self._exact.run(device, first, size))[:size] for first, size in counts.items()]
        self._pilot = self._refined(np.concatenate(parts), 0)
        self.distribution = FsDistribution.around(self._pilot, self.thresholds or ())

    def tallies(self, start: int, stop: int) -> Generator[Tally, None, None]:
        """The tallies from `start` to `stop`, in order. One ends at every milestone."""
        inner = range((start // self._chunk + 1) * self._chunk, stop, self._chunk)
        ends = itertools.pairwise(itertools.chain([start], inner, [stop]))
        chunks = (range(first, last) for first, last in ends if first < last)
        results = sharding.in_order(self._tally, chunks, serial=self._exact.on_host)
        try:
            for parts in results:
                yield from parts
        finally:
            self._stopped.set()
            results.close()

    def _tally(self, device: Any, chunk: range) -> list[Tally]:
        inside = MILESTONES[
            bisect.bisect_right(MILESTONES, chunk.start) : bisect.bisect_left(MILESTONES, chunk.stop)
        ]
        cuts = [0, *(milestone - chunk.start for milestone in inside), len(chunk)]
        screened = None
        if self._screen is not None and self.band is not None:
            screen = np.asarray(self._screen.run(device, chunk.start, len(chunk)))[: len(chunk)]
            exact = functools.partial(self._gathered, device, chunk.start)
            screened = settle(screen, self.band, exact, checks=self._checks, is_g=self._exact.kind != "sign")
            values = screened.values
        elif chunk.stop <= len(self._pilot):
            values = self._pilot[chunk.start : chunk.stop]
        else:
            values = self._exact.run(device, chunk.start, len(chunk))
            if self._summarise and not inside and self.distribution is None:
                summary = self._summary(values, len(chunk))
                if summary is not None:
                    return [summary]
            values = self._refined(np.asarray(values)[: len(chunk)], chunk.start)
        parts = []
        for first, last in itertools.pairwise(cuts):
            part = count(
                values[first:last], chunk.start + first, self.sampler.designs, self.earlier, self._keep_near
            )
            if self.distribution is not None:
                part = self.distribution.added(part, values[first:last])
            if screened is not None:
                unscreened = int(np.ptp(np.searchsorted(screened.unscreened, [first, last])))
                part = dataclasses.replace(part, unscreened=unscreened, screen_error=screened.error)
            parts.append(part)
        return parts

    def _summary(self, values: Any, samples: int) -> Tally | None:
        """The tally from sums on the device, unless the chunk holds samples that must be kept."""
        failed, nans, margin = (x.item() for x in chunk_summary(values, np.uint32(samples)))
        if failed and len(self.earlier.failing) < KEPT_FAILING:
            return None
        if self._keep_near and margin < self.earlier.margin_to_beat:
            return None
        return Tally(samples=samples, failures=np.array([failed]), nans=nans)

    def _gathered(self, device: Any, start: int, offsets: np.ndarray) -> np.ndarray:
        """The limit state at the samples `start + offsets`."""
        parts = []
        for first in range(0, len(offsets), self._exact.chunk):
            if self._stopped.is_set():
                raise CancelledError
            part = offsets[first : first + self._exact.chunk]
            parts.append(np.asarray(self._exact.run(device, start, len(part), part))[: len(part)])
        return self._refined(np.concatenate(parts), start, offsets)

    def _refined(self, values: np.ndarray, start: int, offsets: np.ndarray | None = None) -> np.ndarray:
        """The `values` of the samples from `start` on, or at its `offsets`, made exact near zero."""
        problem = self._exact.problem
        close = close_to_failure(problem.limit_state, values, self._exact.kind == "sign")
        if not len(close) or self._exact.on_host:
            return values
        values = values.copy()
        for part in np.split(close, range(_REFINED_AT_ONCE, len(close), _REFINED_AT_ONCE)):
            if self._stopped.is_set():
                raise CancelledError
            numbers = start + (part if offsets is None else offsets[part]).astype(np.int64)
            u = self.sampler.at(numbers, problem.dimension)
            values[part] = problem.limit_state.refined(problem, u, False)
        return values
