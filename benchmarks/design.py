"""Gradients of beta against central differences, and a berm by gradient against a brute-force sweep.

python benchmarks/design.py            the gradients and the optimisation
python benchmarks/design.py --sweep    also the sweep, which takes some minutes
"""

import argparse
import itertools
import time

import jax
import numpy as np

import slopejax as sj

TARGET = 4.2
BOUNDS = {"width": (4.0, 24.0), "height": (0.5, 4.0), "slope": (1.0, 3.0)}
SITE = {"su": 21.0, "cov": 0.15, "level": 3.0}


def embankment(x):
    """A 6 m embankment on soft clay, with a berm. `slope` is the run per unit rise above the berm."""
    x = SITE | x
    shoulder = x["slope"] * (6 - x["height"])
    edge = shoulder + x["width"]
    ground = [[-30, 6], [0, 6], [shoulder, x["height"]], [edge, x["height"]], [edge + 2 * x["height"], 0]]
    fill = sj.Material(19, cohesion=sj.LogNormal(6, cov=0.3), friction_angle=sj.LogNormal(32, cov=0.08))
    clay = sj.Material(16, su=sj.LogNormal(x["su"], cov=x["cov"]))
    return sj.Model(
        sj.Section(
            {"fill": fill, "clay": clay},
            [sj.Layer("fill", top=[*ground, [80, 0]]), sj.Layer("clay", top=[[-30, 0], [80, 0]])],
            base=-5,
            water=sj.Water(phreatic=[[-30, x["level"]], [0, x["level"]], [14, 0], [80, 0]]),
        )
    )


def cost(x):
    """The fill beyond the crest in m², plus 2 m² for each metre of land."""
    rise = 6 - x["height"]
    shoulder = x["slope"] * rise
    fill = shoulder * rise / 2 + (shoulder + x["width"] + x["height"]) * x["height"]
    return fill + 2 * (shoulder + x["width"] + 2 * x["height"])


def gradients(beta_and_gradient, point):
    """Print each derivative beside its central difference."""
    steps = {"su": 0.3, "cov": 0.003, "level": 0.05, "width": 0.3, "height": 0.04, "slope": 0.04}
    gradient = beta_and_gradient(point)[1]
    print("| parameter | dβ/dθ | central difference | ratio |\n|---|---|---|---|")
    for key, step in steps.items():
        up, down = (beta_and_gradient(point | {key: point[key] + h})[0] for h in (step, -step))
        difference = (up - down) / (2 * step)
        print(f"| {key} | {gradient[key]:.5f} | {difference:.5f} | {gradient[key] / difference:.4f} |")


def sweep(beta, points):
    """The cheapest feasible design of a grid over the bounds, then of a finer grid around it.

    Designs are tried in order of cost, so only those cheaper than the answer need an analysis.
    """
    limits = box = np.array(list(BOUNDS.values()))
    analyses = 0
    for _ in range(2):
        grid = [dict(zip(BOUNDS, x, strict=True)) for x in itertools.product(*np.linspace(*box.T, points).T)]
        for best in sorted(grid, key=cost):
            analyses += 1
            if (found := beta(best)) >= TARGET:
                break
        step = np.ptp(box, axis=1, keepdims=True) / (points - 1)
        box = np.clip(np.array([list(best.values())]).T + step * [-1, 1], limits[:, :1], limits[:, 1:])
    return best, found, analyses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweep", action="store_true")
    parser.add_argument("--quick", action="store_true", help="only the gradients")
    options = parser.parse_args()

    compiled = jax.value_and_grad(lambda x: sj.reliability_index(embankment(x).problem()))

    def beta_and_gradient(x):
        return jax.device_get(compiled({key: float(value) for key, value in (SITE | x).items()}))

    point, seconds = SITE | {"width": 14.0, "height": 2.0, "slope": 2.5}, []
    for _ in range(2):
        start = time.perf_counter()
        beta = beta_and_gradient(point)[0]
        seconds.append(time.perf_counter() - start)
    print(f"β = {beta:.3f} and its gradient: {seconds[1]:.2f} s; compile {seconds[0] - seconds[1]:.1f} s\n")
    gradients(beta_and_gradient, point)
    if options.quick:
        return

    def row(label, x, beta, sampled, analyses, start):
        sizes = " | ".join(f"{x[key]:.2f}" for key in BOUNDS)
        took = time.perf_counter() - start
        print(f"| {label} | {sizes} | {cost(x):.2f} | {beta:.3f} | {sampled:.3f} | {analyses} | {took:.0f} |")

    print("\n| search | width | height | slope | cost | β | sampled β | analyses | s |\n" + "|---" * 9 + "|")
    start = time.perf_counter()
    found = sj.design(embankment, cost, BOUNDS, target_beta=TARGET, corrections=0)
    row("gradient, compile included", found.values, found.beta, found.check.beta, found.analyses, start)
    if options.sweep:
        start = time.perf_counter()
        best, beta, analyses = sweep(lambda x: beta_and_gradient(x)[0], 7)
        row("sweep", best, beta, sj.analyse(embankment(best).problem()).beta, analyses, start)
    print(*found.warnings, sep="\n")


if __name__ == "__main__":
    main()
