"""Vertical stress and pore pressure at the foot of each column."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax._pytree import is_traced, pytree, stored
from slopejax.section.columns import Columns
from slopejax.section.grid import Grid, value_at
from slopejax.section.material import Material
from slopejax.section.section import Section
from slopejax.section.strips import AIR


@pytree
class Stresses:
    """Stresses in kPa at a set of points.

    Attributes:
        soil: The weight of the soil column.
        soil_moment: That weight times the height of its centre of mass above the point.
        pond: The pressure of ponded water on the ground above.
        surcharge: The load on the ground above.
        pore: The pore pressure.
    """

    soil: Any
    soil_moment: Any
    pond: Any
    surcharge: Any
    pore: Any

    @property
    def total(self) -> Array:
        """The total vertical stress."""
        return self.soil + self.pond + self.surcharge

    @property
    def effective(self) -> Array:
        """The vertical effective stress, which is never negative."""
        return jnp.maximum(self.total - self.pore, 0)


def by_layer(layer: Array, values: Sequence[Any]) -> Array:
    """At each point, the entry of `values` that belongs to its layer."""
    # A few selects fuse and vectorise. Many would bloat the graph, so the scalars are then gathered.
    scalars = [np.ndim(value) == 0 for value in values]
    if sum(scalars) > 8:
        table = jnp.array([value if scalar else 0.0 for value, scalar in zip(values, scalars, strict=True)])
        chosen = jnp.take(table, layer, mode="clip")
        rest = [index for index, scalar in enumerate(scalars) if not scalar]
    else:
        chosen = values[0] + jnp.zeros(jnp.shape(layer))
        rest = [index for index, value in enumerate(values) if value is not values[0]]
    for index in rest:
        chosen = jnp.where(layer == index, values[index], chosen)
    return chosen


def submerged_share(table: Array, y: Array, rise: Any) -> Array:
    """The share of a slice's base that lies below the phreatic line, given the height `rise` it spans."""
    if rise is None:
        return (y < table) * 1.0
    return jnp.clip(0.5 + (table - y) / jnp.maximum(jnp.abs(rise), 1e-4), 0, 1)


def stresses_at(section: Section, columns: Columns, width: Any = None, *, rise: Any = None) -> Stresses:
    """The stresses under `columns`.

    With a `width`, loads are averaged over it. With a `rise`, the height that a slice's base spans, excess
    pore pressure fades out as the base crosses the phreatic line.
    """
    stresses = _stresses(section, columns, width, rise)
    involved = section.history or section.water.reference_lines or section.water.mesh is not None
    if involved and is_traced(columns) and np.size(columns.layer):
        # Stored once, they serve every sample in a batch and every later use: half the time on a levee.
        return stored(stresses, jnp.ravel(columns.layer)[0] >= AIR)
    return stresses


def _stresses(section: Section, columns: Columns, width: Any, rise: Any) -> Stresses:
    water, zero = section.water, jnp.zeros_like(columns.y)
    table = None if water.phreatic is None else water.table(columns.x)
    soil, soil_moment = _weight(section, columns, table)
    loads = [load.stress(columns.x, columns.y, width) for load in section.loads]
    pond = pore = zero
    if table is not None:
        pond = water.unit_weight * jnp.maximum(table - columns.ground, 0)
        pore = water.pressure(columns.x, columns.y, table, columns.ground)
    for index, material in enumerate(section.soils):
        if material.ru is not None:
            ru = value_at(material.ru, columns.x, columns.y)
            pore = jnp.where(columns.layer == index, ru * (soil + pond), pore)
    if table is not None and (excess := _excess(section, columns, table, loads)):
        pore = pore + sum(excess) * submerged_share(table, columns.y, rise)
    return Stresses(soil, soil_moment, pond, sum(loads, zero), pore)


def _excess(section: Section, columns: Columns, table: Array, loads: Sequence[Array]) -> list[Array]:
    """The excess pore pressure under each load and each fill that has not consolidated."""

    def pending(degree: Any) -> Array:
        return 1 - (jnp.take(jnp.asarray(degree), columns.layer, mode="clip") if np.ndim(degree) else degree)

    excess = [
        stress * pending(load.consolidation)
        for load, stress in zip(section.loads, loads, strict=True)
        if load.consolidation is not None
    ]
    for index, (layer, soil) in enumerate(zip(section.layers, section.soils, strict=True)):
        if layer.consolidation is not None:
            levels = jnp.maximum(columns.levels, columns.y)
            top, bottom = levels[:-1], levels[1:]
            split = jnp.clip(table, bottom, top)
            weight = _band(soil.unit_weight, columns.x, split, top) + _band(
                _wet(soil), columns.x, bottom, split
            )
            buoyant = weight - section.water.unit_weight * (split - bottom)
            own = _total(jnp.where((columns.bands == index) & (columns.layer != index), buoyant, 0))
            excess.append(own * pending(layer.consolidation))
    return excess


def _total(bands: Array) -> Array:
    """The sum over the bands. Written out, it fuses: 9 ns a point on a CPU, against 160 for a reduction."""
    return sum((bands[index] for index in range(1, len(bands))), bands[0])


def _wet(soil: Material) -> Any:
    return soil.unit_weight if soil.saturated_unit_weight is None else soil.saturated_unit_weight


def _band(unit_weight: Any, x: Array, low: Array, high: Array) -> Array:
    return unit_weight.integral(x, low, high) if isinstance(unit_weight, Grid) else unit_weight * (high - low)


def _weight(section: Section, columns: Columns, table: Array | None) -> tuple[Array, Array]:
    """The weight of each column, and its moment about the foot."""
    levels = jnp.maximum(columns.levels, columns.y)
    top, bottom = levels[:-1], levels[1:]
    dry = [soil.unit_weight for soil in section.soils]
    parts = [(dry, bottom, top)]
    if table is not None and any(soil.saturated_unit_weight is not None for soil in section.soils):
        wet = [_wet(soil) for soil in section.soils]
        split = jnp.clip(table, bottom, top)
        parts = [(dry, split, top), (wet, bottom, split)]
    weight = moment = jnp.zeros_like(top)
    for unit_weights, low, high in parts:
        if any(isinstance(one, Grid) for one in unit_weights):
            band = by_layer(columns.bands, [_band(one, columns.x, low, high) for one in unit_weights])
        else:
            band = by_layer(columns.bands, unit_weights) * (high - low)
        weight = weight + band
        moment = moment + band * ((low + high) / 2 - columns.y)
    return _total(weight), _total(moment)
