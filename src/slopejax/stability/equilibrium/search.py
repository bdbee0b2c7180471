"""The search of one family of surfaces, as one loop on the device.

The first stage tries seeds in every region, and keeps the best of each. Three stages of refinement follow,
each on fewer of the best surfaces that differ from each other. The last stage cuts the minima. Every step
cuts and solves one batch of the same size, so the slicer is compiled once. The effort is data: a full search,
the refinement of a stored surface and the audit's search all run in one compiled kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from slopejax._pytree import changed, is_traced
from slopejax.stability.equilibrium.families import Family, Space, Trials, spread
from slopejax.stability.equilibrium.features import FREE, Regions
from slopejax.stability.equilibrium.packed import Packed
from slopejax.stability.equilibrium.refinement import Judged, Starts, accept, propose
from slopejax.stability.equilibrium.slices import join

# The most surfaces that a search can be given to start from, and the local minima that it returns.
GIVEN, MINIMA = 8, 6
# What the FS of a start that a stage leaves behind is multiplied by, so that the refined ones stay ahead.
_LEFT_BEHIND = 1.1
# Where FS is the same at every size, as under a load on clay, this power of its length favours the larger.
_LARGER = 2e-4
# Their roots shift the evenly spread numbers from one region to the next.
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])

# Trials, and whether to be rigorous -> their outcome; arrays to keep of the minima, with the surfaces last;
# and the lowest rough FS among those that were passed over.
Verdict = Callable[[Trials, Any], tuple[Judged, Any, Array]]


class Effort(NamedTuple):
    """For the seeds and each stage after them: the `starts` or regions, the `rounds` and the first `step`.

    Attributes:
        variant: A whole number that chooses other seeds and other scattered steps.
    """

    starts: Any
    rounds: Any
    step: Any
    variant: Any

    @classmethod
    def full(cls, family: Family, regions: Any, variant: int = 0) -> "Effort":
        """The search of so many `regions`."""
        xp: Any = jnp if is_traced(regions) else np
        least, share, rounds, step = np.array([(0, 1, 1, 0), *family.stages, (MINIMA, 0, 1, 0)]).T
        starts = (least + share * regions).astype(np.int32)
        return cls(xp.asarray(starts), rounds.astype(np.int32), step, np.array(variant, np.int32))

    @classmethod
    def adjusting(cls, family: Family, starts: np.ndarray, patience: float) -> "Effort":
        """The refinement of so many given `starts` for each sample, in the usual rounds times `patience`."""
        refined, cut = np.eye(len(family.stages) + 2, dtype=np.int32)[-2:]
        count, (_, _, rounds, step) = starts[..., None], family.adjustment
        each = 0 * count + 1
        counts = refined * count + cut * MINIMA * (count > 0)
        return cls(
            counts, (refined * round(patience * rounds) + cut) * each, refined * step * each, 0 * starts
        )


class Minima(NamedTuple):
    """What the judge `kept` of the best surfaces that differ, and the lowest FS that it `passed_over`."""

    kept: Packed
    passed_over: Any


def nothing_given(family: Family) -> Judged:
    """The empty list of surfaces to start from."""
    shape = family.dimension, GIVEN
    return Judged(np.zeros(shape), np.full(shape, FREE, np.int32), np.full(GIVEN, np.inf))


def search(
    family: Family, space: Space, regions: Regions, judge: Verdict, given: Judged, effort: Effort, lanes: int
) -> Minima:
    """Search `regions` and from the `given` surfaces, with so many starts side by side in `lanes`."""
    rows, last, lane = len(regions.size), len(effort.starts) - 1, np.arange(lanes)
    evenly, shifts = spread(family.trials, family.numbers), np.sqrt(_PRIMES[: family.numbers, None]) % 1
    table = Packed.of(changed(regions, count=None))

    def seeds(index: Array) -> Trials:
        index = jnp.repeat(index, family.trials)
        numbers = (np.tile(evenly, lanes) + shifts * (index % 251 + 257 * effort.variant)) % 1
        return family.seeds(space, table.take(index).unpacked(), numbers)

    def run_stage(stage: Array, state: tuple[Packed, Minima]) -> tuple[Packed, Minima]:
        pool, count = state[0], jnp.asarray(effort.starts)[stage]
        blocks = jnp.where(stage == last, jnp.sign(count), (count + lanes - 1) // lanes)
        order = _distinct(family, pool.unpacked(), (stage > 0) * jnp.maximum(count, blocks * lanes))
        finals = pool.take(order[np.arange(lanes * family.trials) % MINIMA])

        def run_block(block: Array, state: tuple[Packed, Minima]) -> tuple[Packed, Minima]:
            place = jnp.minimum(block * lanes + lane, rows - 1)
            index = jnp.where(stage == 0, GIVEN + place, order[place])

            def run_round(done: Array, state: tuple[Packed, Minima]) -> tuple[Packed, Minima]:
                starts, variant = state[0].unpacked(), done + 3 * place + 5 * stage + 7 * effort.variant
                kinds = (
                    lambda: Packed.of(seeds(place)),
                    lambda: Packed.of(propose(family, starts, variant)),
                    lambda: Packed.of(finals.unpacked().held()),
                )
                trials = lax.switch(jnp.sign(stage) + stage // last, kinds).unpacked()
                outcome, kept, passed_over = judge(trials, stage >= family.rough_stages)
                kept = Packed.of(jax.tree.map(lambda leaf: leaf[..., :MINIMA], kept))
                minima = Minima(kept, jnp.minimum(passed_over, state[1].passed_over))
                return Packed.of(accept(family, starts, outcome)), minima

            first = Packed.of(Starts.at(state[0].take(index).unpacked(), jnp.asarray(effort.step)[stage]))
            moved, minima = lax.fori_loop(0, jnp.asarray(effort.rounds)[stage], run_round, (first, state[1]))
            best = moved.unpacked().best
            # A spare lane of the seeds has no region.
            best = Packed.of(best._replace(fs=jnp.where((stage == 0) & (place >= count), jnp.inf, best.fs)))
            return changed(best, table=state[0].table.at[:, index].set(best.table)), minima

        behind = pool.table.at[-1].multiply(jnp.where((stage > 0) & (blocks > 0), _LEFT_BEHIND, 1))
        return lax.fori_loop(0, blocks, run_block, (changed(pool, table=behind), state[1]))

    pool = Packed.of(join([given, jax.tree.map(lambda leaf: leaf[..., [0] * rows], nothing_given(family))]))
    batch = pool.take(np.zeros(lanes * family.trials, int)).unpacked().held()
    kept = jax.eval_shape(lambda: Packed.of(judge(batch, jnp.array(True))[1]))
    nothing = Minima(changed(kept, table=jnp.zeros((len(kept.table), MINIMA))), jnp.full((), jnp.inf, float))
    return lax.fori_loop(0, last + 1, run_stage, (pool, nothing))[1]


def _distinct(family: Family, pool: Judged, count: Array) -> Array:
    """The index of the best `count` surfaces that are not near a better one, in a longer array."""
    values, anchors, fs = pool
    fs = jnp.clip(fs, 1e-6, 1e30) * (jnp.abs(values[1] - values[0]) + 1e-9) ** -_LARGER

    def choose(rank: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        penalty, order = state
        best = jnp.argmin(fs * penalty).astype(jnp.int32)
        gaps = jnp.abs(values - values[:, best, None]) / jnp.maximum(
            family.units(values[:, best, None]), 1e-30
        )
        distance = jnp.max(gaps, axis=0) + 0.15 * jnp.any(anchors[2:] != anchors[2:, best, None], axis=0)
        # Near surfaces are handicapped, not barred: a much worse mechanism is not worth a start.
        penalty = jnp.maximum(penalty, jnp.where(distance < 0.1, 3, jnp.where(distance < 0.4, 1.15, 1)))
        return penalty.at[best].set(jnp.inf), order.at[rank].set(best)

    return lax.fori_loop(0, count, choose, (jnp.ones_like(fs), jnp.zeros(len(fs), jnp.int32)))[1]
