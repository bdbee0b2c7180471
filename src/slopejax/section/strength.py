"""Shear strength, written for every soil as cohesion + effective normal stress x friction."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from slopejax.section.columns import Columns
from slopejax.section.history import yield_stress_at
from slopejax.section.lines import height
from slopejax.section.properties import derived
from slopejax.section.section import Section
from slopejax.section.stresses import Stresses, submerged_share
from slopejax.section.tables import NORMALITY, Strengths, Tables, tabulated

_SLIGHT = 1e-6  # kPa: below this effective stress, SHANSEP gives no strength.


def strength_at(
    section: Section | Tables, columns: Columns, stresses: Stresses, *, rise: Any = None
) -> tuple[Array, Array]:
    """The cohesion (kPa) and the friction (tan φ) at the foot of each column.

    With a `rise`, the height that a slice's base spans, the strengths above and below the phreatic line
    are blended by their shares of the base, so that FS is continuous in the water level.
    """
    tables = tabulated(section)
    state = _state(tables, columns, stresses.effective) if tables.has_memory else None
    if tables.water.phreatic is None or tables.above_water is None:
        return _strength(tables.above_water or tables.strengths, columns, state)
    wet = submerged_share(tables.water.table(columns.x), columns.y, rise)
    above, below = _strength(tables.above_water, columns, state), _strength(tables.strengths, columns, state)
    return above[0] + wet * (below[0] - above[0]), above[1] + wet * (below[1] - above[1])


def _state(tables: Tables, columns: Columns, effective: Array) -> tuple[Array, Array, Array]:
    """The yield stress, log(OCR), and where the effective stress is too slight for a logarithm."""
    slight = effective <= _SLIGHT
    yielding = columns.stored(yield_stress_at(tables, columns, effective))
    return yielding, jnp.log(jnp.where(slight, 1, yielding) / jnp.where(slight, 1, effective)), slight


def _strength(soils: Strengths, columns: Columns, state: Any) -> tuple[Array, Array]:
    """The cohesion and the friction."""
    cohesion, angle = soils.cohesion.at(columns), soils.friction_angle
    friction = jnp.zeros_like(cohesion) if angle is None else derived(_tangent, columns, angle)
    if soils.dilatancy is not None and angle is not None:
        factor = derived(_davis, columns, angle, soils.dilatancy)
        cohesion, friction = factor * cohesion, factor * friction
    if soils.su_gradient is not None and soils.su_datum is not None:
        cohesion += soils.su_gradient.at(columns) * jnp.maximum(soils.su_datum.at(columns) - columns.y, 0)
        cohesion = jnp.where(cohesion < 0, 0, cohesion)
    if soils.strength_exponent is None:
        return cohesion, friction
    # Ladd and Foott: su = S σ'v OCR^m, which is S σy OCR^(m - 1).
    (yielding, log_ocr, slight), exponent = state, soils.strength_exponent.at(columns)
    unloading = jnp.exp((exponent - 1) * log_ocr)
    if soils.strength_ratio is not None:
        cohesion += jnp.where(slight, 0, soils.strength_ratio.at(columns) * yielding * unloading)
    if soils.su_table is not None:
        unloading = jnp.where(slight & (exponent < 1) & (yielding > _SLIGHT), 0, unloading)
        scale = 1.0 if soils.su_table_factor is None else soils.su_table_factor.at(columns)
        own = soils.su_table.at(columns)
        for number, table in enumerate(soils.su_tables):
            cohesion += jnp.where(own == number, scale * height(table, yielding) * unloading, 0)
    return cohesion, friction


def _tangent(degrees: Array) -> Array:
    return jnp.tan(jnp.radians(degrees))


def _davis(friction_angle: Array, dilatancy: Array) -> Array:
    """Davis's factor on the strength of a slip line, in soil that dilates less than normality asks."""
    phi, psi = jnp.radians(friction_angle), jnp.radians(dilatancy)
    factor = jnp.cos(psi) * jnp.cos(phi) / (1 - jnp.sin(psi) * jnp.sin(phi))
    return jnp.where(dilatancy == NORMALITY, 1, factor)
