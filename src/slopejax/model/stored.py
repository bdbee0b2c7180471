"""Slip surfaces that are cut once, and the kernel that solves them for many samples."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from slopejax import _devices
from slopejax._devices import Device, resident
from slopejax._kernel import Kernel
from slopejax._pytree import pytree
from slopejax.model.planes import Planes
from slopejax.section.tables import Tables
from slopejax.stability.equilibrium.base import Equilibrium
from slopejax.stability.equilibrium.samples import Row, Samples, Template, in_call
from slopejax.stability.equilibrium.searched import SurfaceSearch
from slopejax.stability.equilibrium.slices import Slices

# How many surfaces a sample solves after ranking them: by their planes, and by the single equation.
RANKED, RIGOROUS = 16, 8
# The surfaces that are solved side by side, and the pairs of a sample and a surface in one step: what fits
# the cache of a processor, and what fills an accelerator.
BLOCK, PAIRS, ACCELERATOR_PAIRS = 16, 128, 2**14
# The samples in one call, with single numbers and with random fields. An accelerator takes more.
_ROWS, _FIELD_ROWS, _ACCELERATOR_FACTOR = 1024, 64, 16
# The fewest pairs that are worth a call of their own on another core.
_WORTH_A_CALL = 2**13


@pytree
class Stored:
    """Some `surfaces`, of which each sample takes the lowest FS.

    Attributes:
        solver: Stripped to what solves them.
        ratios: The rigorous FS of each surface over that of the single equation, when it was found.
        ranking: With random fields, the surfaces are many, and only those that these planes rank first
            are solved.
    """

    solver: Equilibrium
    surfaces: Slices
    ratios: Any
    ranking: Planes | None = None

    @property
    def shortlisted(self) -> bool:
        """Whether a sample solves only the surfaces that a guess ranks first."""
        return isinstance(self.solver, SurfaceSearch) and bool(self.ranking or self.solver.rule.rigorous)

    def guess(self, tables: Tables, features: list[Array]) -> Array | None:
        """The FS by which one sample ranks the surfaces, if it does."""
        if not self.shortlisted:
            return None
        tables, features = lax.stop_gradient((tables, features))
        if self.ranking:
            return self.ranking.at(features)
        return self.solver.on(tables, self.surfaces, False).fs * self.ratios

    def shortlist(self, guess: Array | None) -> Any:
        """The index of the surfaces that are solved in full."""
        return slice(None) if guess is None else lax.top_k(-guess, RANKED if self.ranking else RIGOROUS)[1]

    def solved(self, tables: Tables, guess: Array) -> tuple[Array, Array]:
        """The shortlist, and FS on it.

        A critical polyline is at the edge of what is admissible, so it may fail a check for another sample.
        The guess then stands for the similar surface that passes, which refining will find.
        """
        chosen = self.shortlist(guess)
        fs = self.solver.on(tables, self.surfaces.take(chosen)).fs
        return chosen, jnp.where(jnp.isinf(fs), guess[chosen], fs) if self.solver.checks_thrust else fs

    def table(self, samples: Samples, features: np.ndarray | None, used: int) -> np.ndarray:
        """FS `[n, used]` on the first surfaces, on the host. The lowest of each row is exact."""
        wide = _devices.accelerated()
        capacity = samples.capacity(
            (_FIELD_ROWS if samples.rows.cells else _ROWS) * (_ACCELERATOR_FACTOR if wide else 1)
        )
        width = RANKED if self.ranking else _block(len(self.ratios))
        tile = min(2 ** int(np.log2(max((ACCELERATOR_PAIRS if wide else PAIRS) // width, 1))), capacity)

        def call(device: Device, part: range) -> np.ndarray:
            fixed = resident(self, device), resident(samples.template, device)
            rows = in_call((samples.rows, features), part, capacity)
            return np.asarray(TABLE(tile, *fixed, *rows, np.int32(len(part)), np.int32(used)))[
                : len(part), :used
            ]

        least = max(_WORTH_A_CALL // (width if self.ranking else used), tile)
        return np.concatenate(_devices.shared_out(call, _devices.parts(samples.size, capacity, least)))


def _block(surfaces: int) -> int:
    return surfaces if surfaces % BLOCK else BLOCK


def table_rows(
    tile: int, stored: Stored, template: Template, rows: Row, features: Any, count: Array, used: Array
) -> Array:
    """FS of the first `count` samples on the first `used` surfaces, so many samples at a time."""
    width, tiles = _block(len(stored.ratios)), (count + tile - 1) // tile
    blocks = (used + width - 1) // width

    def part(tree: Any, start: Array, size: int, axis: int = 0) -> Any:
        return jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(
                leaf, start, size, axis % leaf.ndim, allow_negative_indices=False
            ),
            tree,
        )

    def solve_block(step: Array, table: Array) -> Array:
        block, first = width * lax.div(step, tiles), tile * lax.rem(step, tiles)
        surfaces = part(stored.surfaces, block, width, -1)
        fs = jax.vmap(
            lambda row: stored.solver.on(template.filled(row), surfaces, not stored.shortlisted).fs
        )(part(rows, first, tile))
        return lax.dynamic_update_slice(table, fs, (first, block))

    def with_exact(row: Row, guess: Array) -> Array:
        chosen, fs = stored.solved(template.filled(row), guess)
        exact = jnp.min(jnp.where(jnp.arange(len(guess))[:, None] == chosen, fs, jnp.inf), axis=1)
        # A guess never ties with the exact minimum, which is how the critical surface is told.
        return jnp.where(jnp.isfinite(exact), exact, jnp.maximum(guess, 1.00001 * jnp.min(fs)))

    def solve_shortlists(step: Array, table: Array) -> Array:
        first = tile * step
        if stored.ranking:
            guess = jax.vmap(stored.ranking.at)([part(features, first, tile)])
        else:
            guess = part(table, first, tile) * stored.ratios
        return lax.dynamic_update_slice_in_dim(
            table, jax.vmap(with_exact)(part(rows, first, tile), guess), first, 0
        )

    table, zero = jnp.full((len(rows.numbers), len(stored.ratios)), jnp.inf, float), jnp.zeros_like(count)
    if not (stored.ranking and stored.shortlisted):
        table = lax.fori_loop(zero, tiles * blocks, solve_block, table)
    return lax.fori_loop(zero, tiles, solve_shortlists, table) if stored.shortlisted else table


TABLE = Kernel(table_rows, static=1)
