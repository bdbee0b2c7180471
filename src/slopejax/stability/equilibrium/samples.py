"""Many sets of soil, water and load values for one section, packed for one call to the device."""

from typing import Any

import jax
import numpy as np

from slopejax._pytree import changed, pytree, static
from slopejax.section.grid import Grid
from slopejax.section.section import Section

# The samples in one call to a processor and to an accelerator, and the most cells of random fields in it.
ROWS, ACCELERATOR_ROWS = 16, 256
_MOST_CELLS = 2**22


@pytree
class Samples:
    """A section whose single numbers and cells have a row for each sample.

    Every number has a column, random or not, so that all samples of a section share one compiled search.

    Attributes:
        varying: `[B, n]` for the numbers, and `[B, rows, columns]` for each grid.
        shared: The lines and tables.
        kinds: For each leaf of the section, whether it is a "number", "cells" or "shared".
    """

    varying: tuple[Any, list[Any]]
    shared: list[Any]
    structure: Any = static()
    kinds: tuple[str, ...] = static()

    @classmethod
    def of(cls, section: Section, varied: Section, rows: int) -> "Samples":
        """The samples in `varied`, where any number or grid of `section` may have `rows` on a first axis."""
        (leaves, structure), own = jax.tree.flatten(_without_outlines(section)), _without_outlines(varied)
        grids = jax.tree.leaves(section, is_leaf=lambda node: isinstance(node, Grid))
        cells = {id(grid.values) for grid in grids if isinstance(grid, Grid)}
        kinds = ["cells" if id(leaf) in cells else "shared" if np.ndim(leaf) else "number" for leaf in leaves]
        parts: dict[str, list[Any]] = {"number": [], "cells": [], "shared": []}
        for kind, leaf, values in zip(kinds, leaves, jax.tree.leaves(own), strict=True):
            parts[kind].append(leaf if kind == "shared" else np.broadcast_to(values, (rows, *np.shape(leaf))))
        numbers = np.array(parts["number"], float).T
        return cls((numbers, parts["cells"]), parts["shared"], structure, tuple(kinds))

    def __len__(self) -> int:
        return len(self.varying[0])

    @property
    def capacity(self) -> int:
        """The number of rows in one call."""
        cells = sum(int(np.prod(np.shape(grid)[1:])) for grid in self.varying[1])
        return int(np.clip(_MOST_CELLS // max(cells, 1), 1, ACCELERATOR_ROWS if accelerated() else ROWS))

    def take(self, index: np.ndarray) -> "Samples":
        """The samples at `index`."""
        return changed(self, varying=jax.tree.map(lambda leaf: leaf[index], self.varying))

    def section(self, row: tuple[Any, list[Any]]) -> Section:
        """The section with one `row` of `varying`."""
        parts = {"number": iter(row[0]), "cells": iter(row[1]), "shared": iter(self.shared)}
        return self.structure.unflatten([next(parts[kind]) for kind in self.kinds])


def accelerated() -> bool:
    """Whether the device is a GPU or the like, which needs many surfaces at once to be busy."""
    return jax.default_backend() != "cpu"


def _without_outlines(section: Section) -> Section:
    """The terrain holds the layers' lines. Here they would only compile again for every count of points."""
    return changed(section, layers=[changed(layer, top=None, polygon=None) for layer in section.layers])
