"""Seeded sections that are hard to search: two small features beside a hill up to 1,000 times their size.

A section is plain data, so that the brute force in `plain_slices` shares nothing with the product.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

import slopejax as sj

UNIT_WEIGHT = 19.0


@dataclass(frozen=True)
class Site:
    """A section. A soil is (cohesion, friction angle), and a line is an array of points.

    Attributes:
        seams: (top, underside, soil), from the highest down.
        lenses: The same, for bodies that end inside the section.
        loads: (left, right, pressure).
        windows: For each feature: its range of x, and its size.
    """

    ground: np.ndarray
    base: float
    soil: tuple
    seams: list = field(default_factory=list)
    lenses: list = field(default_factory=list)
    loads: list = field(default_factory=list)
    phreatic: np.ndarray | None = None
    windows: list = field(default_factory=list)

    def section(self, value=lambda name, key, number: number):
        """The product's section. `value` may turn each strength into a random variable."""
        soils, layers = {"soil": self.soil}, [sj.Layer("soil", self.ground)]
        for index, (top, underside, soil) in enumerate(self.seams):
            soils[f"seam{index}"] = soil
            layers += [sj.Layer(f"seam{index}", top), sj.Layer("soil", underside)]
        for index, (top, underside, soil) in enumerate(self.lenses):
            soils[f"lens{index}"] = soil
            layers.append(sj.Layer(f"lens{index}", polygon=np.vstack([top, underside[-2:0:-1]])))
        materials = {
            name: sj.Material(
                UNIT_WEIGHT,
                cohesion=value(name, "cohesion", cohesion),
                friction_angle=value(name, "friction_angle", angle),
            )
            for name, (cohesion, angle) in soils.items()
        }
        loads = [sj.Load(load[:2], load[2]) for load in self.loads]
        return sj.Section(materials, layers, self.base, loads=loads, water=sj.Water(phreatic=self.phreatic))

    def moved(self, side, dx):
        """Mirrored if `side` is -1, and then moved by `dx`."""

        def line(points):
            return None if points is None else (points * [side, 1] + [dx, 0])[::side]

        def ranges(rows):
            return [(*sorted((side * left + dx, side * right + dx)), rest) for left, right, rest in rows]

        seams, lenses = (
            [(line(a), line(b), soil) for a, b, soil in one] for one in (self.seams, self.lenses)
        )
        ground, phreatic = line(self.ground), line(self.phreatic)
        return Site(
            ground, self.base, self.soil, seams, lenses, ranges(self.loads), phreatic, ranges(self.windows)
        )

    def cut_out(self, window):
        """Only what lies in `window`, down to a few times its size."""
        left, right, size = window

        def line(points):
            inside = points[(points[:, 0] > left) & (points[:, 0] < right)]
            ends = [[x, np.interp(x, *points.T)] for x in (left, right)]
            return np.vstack([ends[0], inside, ends[1]])

        ground = line(self.ground)
        base = ground[:, 1].min() - 2 * size
        return replace(
            self,
            ground=ground,
            base=max(base, self.base),
            seams=[(line(top), line(underside), soil) for top, underside, soil in self.seams],
            lenses=[lens for lens in self.lenses if left < lens[0][0, 0] < right],
            loads=[load for load in self.loads if left < load[0] < right],
            phreatic=None if self.phreatic is None else line(self.phreatic),
            windows=[window],
        )


def hard_site(seed):
    """The section of a seed. Seeds that differ by `len(PAIRS)` have the same two kinds of feature."""
    random, kinds = np.random.default_rng(seed), PAIRS[seed % len(PAIRS)]
    size = _spread(random, 0.5, 8)
    soil = UNIT_WEIGHT * size * random.uniform(0.03, 0.15), random.uniform(18, 35)
    hill = size * _spread(random, 1, 1000) if seed % 3 else 1000 * size * random.uniform(0.5, 1)
    run = hill * random.uniform(1.1, 2.2) / np.tan(np.radians(soil[1]))
    parts = {"seams": [], "lenses": [], "loads": [], "windows": []}
    ground = [np.array([0.0, 0.0])]
    for kind in random.permutation([*kinds, "hill"]):
        start, own = ground[-1], size * _spread(random, 0.6, 1.6)
        if kind == "hill":
            ground += [start + [hill / 2, 0], start + [hill / 2 + run, -hill]]
            gap = random.choice([0.01 * size, hill / 2])
        else:
            steps = FEATURES[kind](random, start + [3 * own, 0], own, soil, parts)
            ground += list(start + np.cumsum([[3 * own, 0], *steps], axis=0))
            parts["windows"].append((start[0], ground[-1][0] + 3 * own, own))
            gap = 3 * own
        ground.append(ground[-1] + [gap, 0])
    ground = np.array(ground)
    ends = ground[[0, -1], 0]
    parts["seams"] = [(top(ends), underside(ends), one) for top, underside, one in parts["seams"]]
    phreatic = ground - [0, 0.8 * size] if "ditch" in kinds else None
    site = Site(ground, ground[:, 1].min() - max(hill / 3, 3 * size), soil, phreatic=phreatic, **parts)
    return site.moved(random.choice([-1, 1]), random.uniform(-1, 1) * np.ptp(ends))


def _spread(random, low, high):
    return np.exp(random.uniform(np.log(low), np.log(high)))


def _face(height, angle):
    return [height / np.tan(np.radians(angle)), -height]


def _cut(random, crest, size, soil, parts):
    return [_face(size, random.uniform(45, 88))]


def _benches(random, crest, size, soil, parts):
    angles = random.uniform(45, 60) + random.permutation([0, 0, 0, 0, 0, 25])
    berm = [size * random.uniform(0.8, 2), 0]
    return [step for angle in angles for step in (_face(size, angle), berm)][:-1]


def _ditch(random, crest, size, soil, parts):
    down, up = (_face(size, angle) for angle in random.uniform(30, 80, 2))
    return [down, [size * random.uniform(0.1, 1), 0], [up[0], size]]


def _load(random, crest, size, soil, parts):
    """A strip that carries about its bearing capacity."""
    friction = np.tan(np.radians(soil[1]))
    surcharge = np.exp(np.pi * friction) * np.tan(np.pi / 4 + np.radians(soil[1]) / 2) ** 2
    width = size * _spread(random, 0.2, 1)
    pressure = soil[0] * (surcharge - 1) / friction * random.uniform(0.8, 2.5)
    parts["loads"].append((crest[0], crest[0] + width, pressure))
    return [[width, 0]]


def _lens(random, crest, size, soil, parts):
    """A soft pocket under a face."""
    face = _face(size, random.uniform(25, 50))
    centre = crest + [face[0] * random.uniform(0, 1), -size * random.uniform(1.25, 1.6)]
    half, thickness = size * random.uniform(0.5, 2), size * _spread(random, 0.01, 0.2)
    top, underside = (centre + np.array([[-half, 0], [0, way * thickness], [half, 0]]) for way in (1, -1))
    parts["lenses"].append((top, underside, (soil[0] * random.uniform(0.1, 0.6), random.uniform(0, 5))))
    return [face]


def _seams(random, crest, size, soil, parts):
    """Three parallel seams, from 1 mm thick, that dip out of a face or pass under it. One is weak."""
    face, dip = _face(size, random.uniform(45, 75)), np.tan(np.radians(random.uniform(-3, 25)))
    depths = size * (np.array([0.3, 0.7, 1.1]) + random.uniform(-0.12, 0.12, 3))
    for depth, share in zip(depths, random.permutation([random.uniform(0.2, 0.6), 0.85, 0.95]), strict=True):
        x, y = crest + [face[0] * depth / size, -depth]

        def line(level, x=x):
            return lambda ends: np.column_stack([ends, level - dip * (ends - x)])

        weak = soil[0] * share**3, soil[1] * share
        parts["seams"].append((line(y), line(y - _spread(random, 0.001, 0.1 * size)), weak))
    return [face]


# Each gives the steps of its ground from the crest on, and adds what else it has to `parts`.
FEATURES = {"cut": _cut, "benches": _benches, "load": _load, "ditch": _ditch, "lens": _lens, "seams": _seams}
# Sections of one pair have about the same shape, and so share their compilation.
PAIRS = [pair for pair in itertools.combinations_with_replacement(FEATURES, 2) if pair != ("seams", "seams")]
