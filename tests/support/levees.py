"""Invented cross-sections along one levee. They differ in shape, layers, loads and variables."""

import numpy as np

import slopejax as sj


def section(seed, method="bishop"):
    random = np.random.default_rng(seed)
    height, slope, crest = random.uniform(3.5, 5.5), random.uniform(2.5, 3.5), random.uniform(4, 7)
    toe = crest + slope * height
    ground = [[-30, 0], [-3 * height, 0], [0, height], [crest, height]]
    if random.random() < 0.5:  # a berm
        width = random.uniform(3, 8)
        ground += [[toe - slope * 1.5, 1.5], [toe - slope * 1.5 + width, 1.4]]
        toe += width
    ground.append([toe, 0])
    if random.random() < 0.5:  # a ditch
        ground += [[toe + 5, 0], [toe + 7, -0.8], [toe + 8, -0.8], [toe + 10, 0]]
    ground.append([70, 0])
    soils = {"fill": sj.Material(18.5, cohesion=3.0, friction_angle=sj.LogNormal(32, cov=0.08))}
    layers, level = [sj.Layer("fill", ground)], -1.0
    for index in range(random.integers(2, 6)):
        name, su = f"soil {seed} {index}", random.uniform(18, 26) + 2 * index
        soils[name] = sj.Material(random.uniform(12, 17), su=sj.LogNormal(su, cov=0.25) if index < 3 else su)
        x = np.linspace(-30, 70, random.integers(2, 5))
        layers.append(sj.Layer(name, np.column_stack([x, level + random.uniform(-0.2, 0.2, len(x))])))
        level -= random.uniform(1, 2.5)
    phreatic = [[-3, height - 1], [crest, height / 2], [toe, -0.9], *[[toe + 12, -1.0]] * random.integers(2)]
    loads = [sj.Load([0.5, 3], 13.0)] * random.integers(2)
    built = sj.Section(soils, layers, level - 1, water=sj.Water(phreatic), loads=loads)
    return sj.Model(built, sj.Analysis(method))
