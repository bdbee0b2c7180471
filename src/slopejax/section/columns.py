"""The soil standing above a set of points: the part of a stress calculation that geometry fixes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from slopejax._pytree import pytree
from slopejax.section.strips import Strips


@pytree
class Columns:
    """The verticals through points of any shape `S`.

    Attributes:
        x: `S`.
        y: `S`.
        levels: `[L + 1, *S]`, the band boundaries from the ground down to the base.
        bands: `[L, *S]`, the layer of each band.
        layer: `S`, the layer at the point.
    """

    x: Any
    y: Any
    levels: Any
    bands: Any
    layer: Any

    @property
    def ground(self) -> Array:
        """The level of the ground above each point."""
        return self.levels[0]

    def layer_at(self, y: Array) -> Array:
        """The layer at level `y` on each vertical. On a boundary, it is the upper one."""
        layer = self.bands[0]
        for band in range(1, len(self.bands)):
            layer = jnp.where(y < self.levels[band], self.bands[band], layer)
        return layer


def columns_at(strips: Strips, x: Array, y: Array) -> Columns:
    """The columns above the points."""
    x, y, sides = jnp.asarray(x), jnp.asarray(y), jnp.asarray(strips.x)
    inner = jnp.where(sides[1:-1] < sides[-1], sides[1:-1], jnp.inf)
    if len(inner) > 32:
        strip = jnp.searchsorted(inner, x, side="right")
    else:
        strip = sum(((x >= side).astype(jnp.int32) for side in inner), jnp.zeros(x.shape, jnp.int32))

    def pick(table: Any) -> Array:
        return jnp.asarray(table).at[..., strip].get(mode="promise_in_bounds")

    width = sides[1:] - sides[:-1]
    slope = (strips.right - strips.left).T / jnp.where(width > 0, width, 1)
    levels = pick(strips.left.T) + pick(slope) * (x - pick(sides[:-1]))
    bands = pick(strips.layer.T)
    return Columns(x, y, levels, bands, Columns(x, y, levels, bands, None).layer_at(y))
