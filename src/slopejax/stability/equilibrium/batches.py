"""The compiled search of one family: for one sample as a pure function, and for many in one call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax

from slopejax._pytree import is_traced
from slopejax.section.section import Section
from slopejax.stability.equilibrium.families import Family, Space
from slopejax.stability.equilibrium.features import FREE, Regions
from slopejax.stability.equilibrium.found import Described, Found
from slopejax.stability.equilibrium.judge import Judge
from slopejax.stability.equilibrium.polyline_family import PolylineFamily
from slopejax.stability.equilibrium.refinement import Judged
from slopejax.stability.equilibrium.samples import Samples, accelerated
from slopejax.stability.equilibrium.search import GIVEN, MINIMA, Effort, Minima, search

# The starts that go side by side. A processor is quickest on batches that fit its cache.
LANES, ACCELERATOR_LANES = 2, 8
# The most values that describe a surface of any family.
DIMENSION = PolylineFamily.dimension

# Compiled on its own, so that the search's several looks at it share one trace.
_verdict = jax.jit(Judge.__call__, static_argnums=1)


def _minima(
    family: Family,
    wide: bool,
    judge: Judge,
    regions: Regions,
    section: Section,
    given: Judged,
    effort: Effort,
) -> Minima:
    """The search of one sample. `wide` says that the device is an accelerator."""
    verdict, lanes = partial(_verdict, judge, family, section), ACCELERATOR_LANES if wide else LANES
    return search(family, judge.space, regions, verdict, given, effort, lanes)


def _found(minima: Minima) -> Found:
    """The result of a search, in a form that those of all families share."""
    xp: Any = jnp if is_traced(minima) else np
    slices, outcome, (family, values, anchors), _ = minima.kept.unpacked()
    spare = [(0, 0)] * (values.ndim - 2) + [(0, DIMENSION - values.shape[-2]), (0, 0)]
    described = Described(family, xp.pad(values, spare), xp.pad(anchors, spare, constant_values=FREE))
    outcome = outcome._replace(fs=xp.where(slices.valid, outcome.fs, np.inf))
    return Found(slices, outcome, described, xp.broadcast_to(minima.passed_over[..., None], family.shape))


def search_one(
    family: Family, judge: Judge, regions: Regions, section: Section, given: Judged, effort: Effort
) -> Found:
    """The minima of one sample, as a pure function."""
    return _found(_minima(family, accelerated(), judge, regions, section, given, effort))


def search_rows(
    family: Family,
    wide: bool,
    judge: Judge,
    regions: Regions,
    samples: Samples,
    given: Judged,
    effort: Effort,
) -> Minima:
    """The minima of every sample: side by side on an accelerator, and one after another on a processor."""

    def one(row: tuple[Any, Judged, Effort]) -> Minima:
        return _minima(family, wide, judge, regions, samples.section(row[0]), *row[1:])

    rows = samples.varying, given, effort
    return jax.vmap(one)(rows) if wide else lax.map(one, rows)


# XLA's older CPU emitters compile the search in half the time, and it runs as fast. Only 0.10 has both.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else None
_search_rows = jax.jit(search_rows, static_argnums=(0, 1), compiler_options=_QUICK)


def search_all(
    family: Family, judge: Judge, regions: Regions, samples: Samples, given: Judged, effort: Effort
) -> Found:
    """`search_rows` for any number of samples, with the result on the host."""

    def call(rows: np.ndarray, used: np.ndarray) -> Minima:
        own, toil = jax.tree.map(lambda leaf: leaf[rows], (given, effort))
        toil = toil._replace(starts=toil.starts * used[:, None])
        return _search_rows(family, accelerated(), judge, regions, samples.take(rows), own, toil)

    return _found(_in_calls(call, samples))


def inscribed(family: PolylineFamily, space: Space, earlier: Found) -> Judged:
    """The polylines that follow the best minima of each `earlier` family."""
    order = np.arange(len(earlier.fs)).reshape(-1, MINIMA).T.ravel()
    found = earlier.take(np.resize(order, GIVEN))
    assert found.described is not None
    ends = Judged(found.described.values[:2], found.described.anchors[:2], None).held()
    values, anchors, _ = family.inscribed(space, found.slices, ends)
    return Judged(values, anchors, jnp.where(np.arange(GIVEN) < len(order), found.fs, jnp.inf))


@partial(jax.jit, static_argnums=0, compiler_options=_QUICK)
def _inscribed_rows(family: PolylineFamily, space: Space, earlier: Found) -> Judged:
    return jax.vmap(partial(inscribed, family, space))(earlier)


def inscribed_all(family: PolylineFamily, space: Space, samples: Samples, earlier: Found) -> Judged:
    """`inscribed` for each of `samples`, on the host."""
    return _in_calls(lambda rows, _: _inscribed_rows(family, space, earlier.row(rows)), samples)


def _in_calls(call: Callable[[np.ndarray, np.ndarray], Any], samples: Samples) -> Any:
    """`call` on the index of all `samples` in parts of the one compiled size, and on which are no spares."""
    count, size = len(samples), samples.capacity
    rows = np.arange(count + -count % size).reshape(-1, size)
    parts = [call(np.minimum(part, count - 1), part < count) for part in rows]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
