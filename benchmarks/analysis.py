"""Whole analyses in units of one pySlope search. Each job has a process of its own and an empty cache.

python benchmarks/analysis.py                  every job, in about ten minutes
python benchmarks/analysis.py benches levee    only these
"""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import peers

TESTS = Path(__file__).parents[1] / "tests"
sys.path.append(str(TESTS / "support"))


def timed(work, clock=time.perf_counter):
    start = clock()
    work()
    return clock() - start


def command():
    from slopejax import examples

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cutting.toml").write_text(examples.text("cutting"))
        words, environment = (
            [sys.executable, "-m", "slopejax", "run", "cutting.toml"],
            {"SLOPEJAX_CACHE": folder},
        )

        def run():
            subprocess.run(words, cwd=folder, env=os.environ | environment, capture_output=True, check=True)

        yield "`slopejax run` on `cutting`, empty cache", timed(run)
        yield "the same, cached", timed(run)
    yield (
        "of which `import jax`",
        timed(lambda: subprocess.run([sys.executable, "-c", "import jax"], check=True)),
    )


def benches():
    import slopejax as sj

    text, analyse = (TESTS / "cases" / "benches.toml").read_text(), sj.analyse
    for label, edited in {
        "benches, first `analyse`": text,
        "the same again": text,
        "with a point moved": text.replace("[32,12]", "[32.5,12]"),
        "with two points added": text.replace("[64,0],", "[64,0],[70,-0.4],[72,0],"),
    }.items():
        model = sj.loads(edited)
        yield label, timed(lambda model=model: analyse(model.problem()))


def levee():
    import slopejax as sj

    model, analyse, results = sj.example("levee"), sj.analyse, []
    yield "`levee`, first", timed(lambda: results.append(analyse(model.problem())))
    yield "the same again", timed(lambda: analyse(sj.example("levee").problem()))
    with tempfile.TemporaryDirectory() as folder:
        yield "its report", timed(lambda: sj.report(model, results[0], Path(folder, "report.html")))


def berm(width):
    from design import embankment

    return embankment({"width": width, "height": 2.0, "slope": 2.5})


def gradient_job(quantity, compiled):
    """The first gradient in the width of a berm: of FS by the clock, and of beta in processor time."""

    def job():
        import jax

        import slopejax as sj

        function, clock = {
            "FS": (lambda width: berm(width).fs(), time.perf_counter),
            "β, processor time": (
                lambda width: sj.reliability_index(berm(width).problem()),
                time.process_time,
            ),
        }[quantity]
        gradient, _ = jax.grad(function), berm(14.0)
        if compiled != "grad":
            options = sj.compiler_options() if compiled == "tuned" else None
            gradient = jax.jit(gradient, compiler_options=options)
        yield f"first gradient of {quantity}: {compiled}", timed(lambda: float(gradient(14.0)), clock)

    return job


def calls():
    from dispatches import recorded

    import slopejax as sj

    loaders = {"benches": lambda: sj.load(TESTS / "cases" / "benches.toml")}
    with recorded() as spans:
        for name in ("cutting", "benches", "levee"):
            for _ in range(2):
                model = loaders.get(name, lambda name=name: sj.example(name))()
                spans.clear()
                seconds = timed(lambda model=model: sj.analyse(model.problem()))
            starts, ends = np.array(sorted(spans)).T
            inside = np.maximum(
                ends - np.maximum(starts, np.append(0, np.maximum.accumulate(ends)[:-1])), 0
            ).sum()
            yield f"{name}, warm: {len(spans)} dispatches, {1 - inside / seconds:.0%} outside XLA", seconds


def levels():
    import slopejax as sj

    def one(level):
        return timed(
            lambda: sj.analyse(sj.example("levee").problem("water.level").replace({"water.level": level}))
        )

    one(4.0)
    single = np.mean([one(level) for level in (1.0, 3.0, 5.0)])
    yield "`levee` at one water level, warm", single
    seconds = timed(lambda: sj.fragility(sj.example("levee"), "water.level", np.linspace(1, 5, 100)))
    yield f"at 100 levels: {seconds / single:.0f} times one", seconds


def sections():
    import levees
    from dispatches import compilations

    import slopejax as sj

    start = time.perf_counter()
    counts = [
        compilations(lambda seed=seed: sj.analyse(levees.section(seed).problem())) for seed in range(100)
    ]
    label = f"100 sections of a levee: {np.count_nonzero(counts)} compile, {sum(counts)} programs in all"
    yield label, time.perf_counter() - start


JOBS = {job.__name__: job for job in (command, benches, levee, calls, levels, sections)} | {
    f"{name}-{compiled}": gradient_job(quantity, compiled)
    for name, quantity in (("fs", "FS"), ("beta", "β, processor time"))
    for compiled in ("grad", "tuned", "jit")
}


def run_here(name):
    before, rows = peers.pyslope_search()[0], list(JOBS[name]())
    unit = (before + peers.pyslope_search()[0]) / 2
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    for label, seconds in rows:
        print(
            f"| {label} | {seconds:.2f} | {unit:.2f} | {seconds / unit:.1f} | {peak / 1024:.0f} |", flush=True
        )


def main():
    if sys.argv[1:2] == ["--here"]:
        run_here(sys.argv[2])
        return
    import slopejax

    compileall.compile_dir(Path(slopejax.__file__).parent, quiet=1)  # as pip does on a plain install
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "XLA_"))}
    print("| work | seconds | pySlope, s | pySlope searches | peak MB |\n" + "| --- " * 5 + "|", flush=True)
    for name in sys.argv[1:] or JOBS:
        subprocess.run([sys.executable, __file__, "--here", name], env=environment, check=True)


if __name__ == "__main__":
    main()
