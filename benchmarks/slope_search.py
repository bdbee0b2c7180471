"""Searches, and Monte Carlo with a search for every sample, against pySlope and xslope."""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import peers

import slopejax as sj

CASES = Path(__file__).parents[1] / "tests" / "cases" / "published"
SAMPLES = 2_000_000
# ACADS 1(a) with stronger, random soil: about one sample in ten fails.
FRICTIONAL = """
base = 20.0
[materials.soil]
unit_weight = 20.0
cohesion = { distribution = "lognormal", mean = 5, cov = 0.3 }
friction_angle = { distribution = "lognormal", mean = 21, cov = 0.1 }
[[layers]]
material = "soil"
top = [[20, 25], [30, 25], [50, 35], [70, 35]]
"""


def whole_process(cache, *arguments):
    """The seconds and the JSON of one command, with its compilation cache in `cache`."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "XLA_"))}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "slopejax", *map(str, arguments), "--json"],
        env=environment | {"SLOPEJAX_CACHE": str(cache)},
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - start, json.loads(done.stdout)


def first_and_later(work, repeats):
    """The seconds of the first call, the median of later ones, and the result."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return times[0], statistics.median(times[1:]), result


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    compileall.compile_dir(Path(sj.__file__).parent, quiet=1)  # as pip does on a plain install
    row("work", "slopejax", "peer", "ratio")
    row(*["---"] * 4)
    pyslope, pyslope_fs = peers.pyslope_search()
    first, later, solution = first_and_later(sj.load(CASES / "acads-1a.toml").solve, 20)
    ours = f"{later * 1e3:.1f} ms, FS {solution.fs:.4f} (compiling: {first - later:.1f} s)"
    row("one Bishop search", ours, f"pySlope {pyslope:.3f} s, FS {pyslope_fs:.4f}", f"{pyslope / later:.0f}×")

    xslope, xslope_fs = peers.xslope_noncircular_search()
    first, later, solution = first_and_later(sj.load(CASES / "acads-3a.toml").solve, 5)
    ours = f"{later * 1e3:.0f} ms, FS {solution.fs:.4f} (compiling: {first - later:.1f} s)"
    row(
        "one non-circular search",
        ours,
        f"xslope {xslope:.1f} s, FS {xslope_fs:.4f}",
        f"{xslope / later:.0f}×",
    )

    xslope, xslope_fs = peers.xslope_circular_search()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.toml").write_text(FRICTIONAL)
        for state in ("cold", "cached"):
            seconds, result = whole_process(folder / "fs", "fs", CASES / "acads-1a.toml")
            peer = f"xslope {xslope:.1f} s, FS {xslope_fs:.4f}"
            row(
                f"`slopejax fs`, {state}",
                f"{seconds:.2f} s, FS {result['fs']:.4f}",
                peer,
                f"{xslope / seconds:.1f}×",
            )
        runs = (
            ("random c and φ", folder / "model.toml", SAMPLES),
            ("random c and φ", folder / "model.toml", 10 * SAMPLES),
            ("Ebener 1", CASES.parent / "papers" / "ebener-two-layer-1.toml", 4_000_000),
        )
        for index, (label, model, samples) in enumerate(runs):
            for state in ("cold", "cached"):
                seconds, result = whole_process(
                    folder / str(index), "run", model, "--reliability", "mc", "--samples", samples
                )
                missed = result["details"]["search"]["missed_share"]
                ours = f"{seconds:.1f} s, Pf {result['pf']:.4g}, missed share {missed:.0e}"
                ratio = f"{samples * pyslope / seconds:,.0f}×"
                row(f"{label}, {samples:,} samples, {state}", ours, "one pySlope search a sample", ratio)
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import slopejax as sj; sj.example('acads-1a')"], check=True)
    row("start Python, import and load a model", f"{time.perf_counter() - start:.2f} s", "", "")


if __name__ == "__main__":
    main()
