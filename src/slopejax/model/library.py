"""A slope whose search starts from a library of surfaces, and goes on only where the verdict is close."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from slopejax._pytree import changed, pytree, static, unless_nan
from slopejax.model.audit import audit
from slopejax.model.planes import BentPlanes, Planes, feature_rows, features_of
from slopejax.model.slope import Slope, filled, stacked
from slopejax.model.variables import is_field
from slopejax.reliability.evaluation import Evaluator, float_type, on_all_cores
from slopejax.reliability.limit_state import Review, Values
from slopejax.reliability.problem import Problem
from slopejax.section.section import Section
from slopejax.stability.equilibrium.base import Equilibrium
from slopejax.stability.equilibrium.found import Described, Found
from slopejax.stability.equilibrium.methods import balance
from slopejax.stability.equilibrium.samples import Samples
from slopejax.stability.equilibrium.searched import SurfaceSearch
from slopejax.stability.equilibrium.slices import Slices, join
from slopejax.stability.solver import Solution

# How many surfaces a sample solves after ranking them: by their planes, and by the single equation.
RANKED = 16
RIGOROUS = 8
# Samples in a batch on the host.
BLOCK = 64
# The most mechanisms that a sample refines. The share of its width by which a slide differs to be another is
# less in a random field, where local minima lie close together.
MOST_STARTS, ANOTHER, ANOTHER_IN_FIELD = 6, 0.1, 0.04


@pytree
class Library(Slope):
    """Each sample takes the lowest FS of the `surfaces`, which are cut once. Near g = 0 it refines them.

    Attributes:
        described: The surfaces as the search knows them. None for a given surface.
        ratios: The rigorous FS of each surface over that of the single equation, when it was found.
        ranking: With random fields, the surfaces are many, and only those that these planes rank first
            are solved.
        outline: The screen: a cheap model of the few surfaces that trace the limit state.
        band: How far the screen lay from g on fresh samples, with a margin.
        leads: Points in standard normal space near each failure mode.
        searches: The number of full searches that the fit took.
        names: The variables that the planes depend on.
        linear: Whether the `ranking` planes are exact, so that nothing is left to solve.
        gap: How far a search lowered g on fresh samples near failure, with a margin.
        close_share: The share of plain samples that are safe by less than `gap`.
    """

    solver: Equilibrium
    surfaces: Slices
    described: Described | None
    ratios: Any
    ranking: Planes | None
    outline: Planes | BentPlanes | None
    band: Any
    leads: Any
    searches: Any
    names: tuple[str, ...] = static()
    linear: bool = static(default=False)
    gap: Any = 0.0
    close_share: Any = 0.0

    def _shortlist(self, x: Values) -> tuple[Any, Any]:
        """The index of the surfaces that this sample solves in full, and a guess at the FS of all."""
        solver, x = self.solver, lax.stop_gradient(x)
        if not isinstance(solver, SurfaceSearch) or not (self.ranking or solver.rule.rigorous):
            return slice(None), None
        if self.ranking:
            guess = self.ranking.at(features_of(self.names, x))
        else:
            guess = (
                solver.on(filled(lax.stop_gradient(self.section), x), self.surfaces, False).fs * self.ratios
            )
        return lax.top_k(-guess, RANKED if self.ranking else RIGOROUS)[1], guess

    def _solved(self, x: Values) -> tuple[Any, Any, Array]:
        """The shortlist, the guess, and FS on the shortlist.

        A critical polyline is at the edge of what is admissible, so it may fail a check for another sample.
        The guess then stands for the similar surface that passes, which refining will find.
        """
        chosen, guess = self._shortlist(x)
        fs = self.solver.on(filled(self.section, x), self.surfaces.take(chosen)).fs
        return chosen, guess, fs if self.never_too_low else jnp.where(jnp.isinf(fs), guess[chosen], fs)

    def __call__(self, x: Values) -> Array:
        if self.linear and self.ranking:
            return jnp.min(self.ranking.at(features_of(self.names, x))) * self.model_factor(x) - 1
        section = filled(self.section, x)
        if self.never_too_low:
            fs = self.solver.least(section, self.surfaces.take(self._shortlist(x)[0]))
        else:
            chosen, _, each = lax.stop_gradient(self)._solved(lax.stop_gradient(x))
            critical = self.surfaces.take(chosen[jnp.argmin(each), None])
            fs = jnp.min(each) + _change(self.solver, section, critical)
        return unless_nan(x, fs * self.model_factor(x) - 1)

    def sign(self, x: Values) -> Array:
        if self.linear or not self.never_too_low:
            return self(x)
        surfaces = self.surfaces.take(self._shortlist(x)[0])
        margin = self.solver.least_margin(filled(self.section, x), surfaces, 1 / self.model_factor(x))
        return unless_nan(x, margin)

    @property
    def never_too_low(self) -> bool:
        return not (isinstance(self.solver, SurfaceSearch) and self.solver.checks_thrust)

    @property
    def seconds(self) -> float:
        count, each = len(self.ratios), self.solver.surface_seconds
        if self.ranking:
            return 2 * RANKED * each
        return min(count, RIGOROUS) * each + (count > RIGOROUS) * count * min(
            each, 4e-7 * self.solver.toil**0.5
        )

    @property
    def screen_band(self) -> float:
        return float(self.band)

    @property
    def refinement_band(self) -> float:
        return float(self.gap)

    @property
    def refinement_seconds(self) -> float:
        return float(self.close_share) * getattr(self.solver, "adjustment_seconds", 0.0)

    def refined(self, problem: Problem, u: np.ndarray, gradient: bool) -> Any:
        columns = Evaluator(problem).physical(u)
        found = self.adjusted(columns, self.table(columns)[0], self.refinement_band)
        g = self.least_g(found, columns)
        return (g, self.gradients(problem, u, found)) if gradient else g

    def adjusted(self, columns: Values, fs: np.ndarray, within: float) -> Found:
        """For each sample, the refinement of its best surfaces, whose FS `[n, K]` is given.

        Args:
            within: The share by which another mechanism may be stronger than the weakest, and be refined too.
        """
        solver = jax.device_put(self.solver)
        assert isinstance(solver, SurfaceSearch)
        index, fs = starting_surfaces(
            self.surfaces, fs, within, ANOTHER_IN_FIELD if self.ranking else ANOTHER
        )
        starts = jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf)[..., index], -2, 0), self.described)

        def search(samples: Samples, rows: np.ndarray) -> Found:
            return solver.adjust_all(samples, jax.tree.map(lambda leaf: leaf[rows], starts), fs[rows])

        return self.in_parts(columns, search)

    def solve(self, x: Values) -> Solution:
        """The solution on the surface that the estimators count, or on a weaker one from a full search."""
        solver, section = self.solver, filled(self.section, x)
        if not isinstance(solver, SurfaceSearch):
            return Slope.solve(self, x)
        columns = stacked([x])
        own = self.adjusted(columns, self.table(columns)[0], self.refinement_band).row(0)
        return self.placed(solver.solution(section, join([solver.find(section), own])))

    def screen(self, x: Values) -> Array:
        assert self.outline is not None
        return jnp.min(self.outline.at(features_of(self.names, x))) * self.model_factor(x) - 1

    def on_rows(self, problem: Problem, u: np.ndarray, gradient: bool) -> Any:
        """g comes from the kernel that the fit has compiled. Fields are better kept on the device."""
        if any(is_field(variable) for variable in problem.variables.values()):
            return None
        columns = Evaluator(problem).physical(u)
        table = self.as_g(self.table(columns, raw=True)[0], columns).astype(float)
        g = np.where(np.isfinite(table.min(axis=1)), table.min(axis=1), np.nan)
        if not gradient:
            return g
        critical, on_device = table.argmin(axis=1).astype(np.int32), jax.device_put(problem)
        parts = []
        for start in range(0, len(u), BLOCK // 4):
            rows = np.minimum(np.arange(start, start + BLOCK // 4), len(u) - 1)
            parts.append(_gradients(on_device, u[rows], critical[rows]))
        return g, np.concatenate(parts, dtype=float)[: len(u)]

    def starting_points(self) -> np.ndarray:
        return np.unique(np.asarray(self.leads, float), axis=0)

    def as_g(self, fs: np.ndarray, columns: Values) -> np.ndarray:
        """g for the FS `[n, K]` of `n` samples."""
        return fs * np.reshape(self.model_factor(columns), (-1, 1)) - 1

    def screen_rows(self, columns: Values) -> np.ndarray:
        """The screen of `n` samples, on the host."""
        assert self.outline is not None
        return self.as_g(self.outline.at_rows(feature_rows(self.names, columns)), columns).min(axis=1)

    def table(self, columns: Values, raw: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For `n` samples, FS `[n, K]` on every surface, with the exact minimum; and the guess behind it.

        Unless `raw`, a surface without a solution has an FS of 0, and one that is not admissible a large one.
        """
        if self.linear and self.ranking:
            fs = self.ranking.at_rows(feature_rows(self.names, columns))
            return fs, fs
        count = len(next(iter(columns.values())))
        bare = jax.device_put(
            changed(
                self,
                described=None,
                outline=None,
                band=None,
                leads=None,
                searches=None,
                gap=None,
                close_share=None,
            )
        )

        def block(start: int) -> tuple[np.ndarray, ...]:
            rows = np.minimum(np.arange(start, start + BLOCK), count - 1)
            x = {name: np.asarray(column)[rows].astype(float_type()) for name, column in columns.items()}
            return tuple(map(np.asarray, _table(bare, x)))

        fs, guess = (
            np.concatenate(parts)[:count]
            for parts in zip(*on_all_cores(block, range(0, count, BLOCK)), strict=True)
        )
        return (fs, guess) if raw else (np.nan_to_num(fs, nan=0, posinf=1e4), guess)

    def audit(self, problem: Problem, points: np.ndarray, pf: float) -> Review:
        return audit(self, problem, points if len(points) else self.starting_points(), pf)


def starting_surfaces(
    surfaces: Slices, fs: np.ndarray, within: float, another: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `fs` `[n, K]`, the index and the FS of the best surface of each mechanism.

    Those that are stronger than the weakest by more than the share `within` get an infinite FS.
    """
    x, y = np.asarray(surfaces.x), np.asarray(surfaces.y)
    marks, width = np.stack([x[0], x[-1], 4 * y.min(axis=0)]), x[-1] - x[0]
    kinds, rows = np.asarray(surfaces.kind), np.arange(len(fs))
    # A surface without a solution has an FS of 0 here, and comes last.
    left = np.where(np.asarray(surfaces.valid), np.where(fs > 0, fs, 1e5), np.inf)
    most, chosen, values = (1 + within) * left.min(axis=1), [], []
    for _ in range(MOST_STARTS):
        best = left.argmin(axis=1)
        chosen.append(best)
        values.append(np.where(left[rows, best] <= most, left[rows, best], np.inf))
        near = np.abs(marks[:, None] - marks[:, best, None]).max(axis=0) <= another * width[best, None]
        left = np.where(near & (kinds == kinds[best, None]), np.inf, left)
    return np.stack(chosen, axis=1), np.stack(values, axis=1)


def _soft_fs(solver: Equilibrium, section: Section, surface: Slices) -> Array:
    """FS on one `surface` without the checks, or by the single equation where it has no other."""
    outcome = balance(solver.rule, section, surface)
    return jnp.where(outcome.converged, outcome.fs, outcome.rough)[0]


@jax.custom_jvp
def _change(solver: Equilibrium, section: Section, surface: Slices) -> Array:
    """Zero, with the derivative of FS on `surface`."""
    return jnp.zeros(())


@_change.defjvp
def _change_on_surface(primals: tuple[Equilibrium, Section, Slices], tangents: Any) -> tuple[Array, Array]:
    solver, section, surface = primals
    return jnp.zeros(()), jax.jvp(lambda one: _soft_fs(solver, one, surface), (section,), tangents[1:2])[1]


@jax.jit
def _table(library: Library, columns: Values) -> tuple[Array, Array]:
    def row(x: Values) -> tuple[Array, Array]:
        chosen, guess, fs = library._solved(x)
        if guess is None:
            return fs, fs
        solved = jnp.arange(len(guess))[:, None] == chosen
        exact = jnp.min(jnp.where(solved, fs, jnp.inf), axis=1)
        # A guess never ties with the exact minimum, which is how the critical surface is told.
        return jnp.where(jnp.isfinite(exact), exact, jnp.maximum(guess, 1.00001 * jnp.min(fs))), guess

    return jax.vmap(row)(columns)


@jax.jit
def _gradients(problem: Problem, u: Array, critical: Array) -> Array:
    """dg/du at each row of `u`, on its `critical` surface."""
    library = problem.limit_state
    assert isinstance(library, Library)

    def g(u: Array, index: Array) -> Array:
        x = problem.to_physical(u)
        surface = library.surfaces.take(index[None])
        return _soft_fs(library.solver, filled(library.section, x), surface) * library.model_factor(x)

    return jax.vmap(jax.grad(g))(u, critical)
