"""Is jaxde right and fast on this device? It needs no installation, and under 8 minutes on a GPU.

The exit code is 1 if a check or a measurement fails. docs/evidence/gpu.md explains the tables.
"""

import argparse
import contextlib
import dataclasses
import functools
import os
import platform
import statistics
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # a check starts a second process

import jax
import jax.numpy as jnp
import numpy as np
from harness import rightness, simulators
from harness.libraries import is_installed, prepare_evosax, prepare_minimize
from harness.workload import CR, HIGH, LOW, F, Workload, rosenbrock

import jaxde
from jaxde import problems
from jaxde._base.placement import capacity
from jaxde._run import accelerators, programs

DIMENSION, MEMBERS = 10, 50
SEARCHES = {
    "DE": {"algorithm": jaxde.DE("rand/1/bin", population_size=MEMBERS, F=F, CR=CR)},
    "SHADE": {"algorithm": jaxde.SHADE(population_size=100)},
    "Auto": {},
    "pareto": {"fun": lambda x: (rosenbrock(x), jnp.sum(x**2))},
}
# Trials that fill a large card: each kernel has millions of numbers, far more than its cache.
FULL = {"DE": 2**17, "SHADE": 2**16, "Auto": 2**16, "pareto": 2**12}
FULL_BYTES = 12 * 2**30  # on a card with less, there are fewer
LEAST_BUDGET = 6_000  # with a smaller one `Auto` would be another program, which has a model
LONG = 25_000  # with a smaller one a single trial would be stepped from Python
GRAPH = "FUSION,CONDITIONAL,WHILE,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL"


class Speed(NamedTuple):
    rate: float  # evaluations a second
    first_call: float  # seconds


class Job(NamedTuple):
    """A call that takes any budget with no new compilation."""

    arguments: dict
    entry: Callable = jaxde.minimize
    least: int = LEAST_BUDGET

    def seconds(self, budget: int, key: int) -> tuple[float, int]:
        run = prepare_minimize(self.arguments | {"max_evaluations": budget}, self.entry)
        return timed(run, key)


def timed(run: Callable[[int], int], key: int) -> tuple[float, int]:
    began = time.perf_counter()
    evaluations = run(key)
    return time.perf_counter() - began, evaluations


def search(name: str, trials: int, dtype: str = "float32") -> Job:
    arguments = {"fun": rosenbrock, "space": jaxde.Real(LOW, HIGH, shape=DIMENSION)}
    arguments |= SEARCHES[name] | {"trials": trials if trials > 1 else None, "dtype": dtype}
    entry = jaxde.pareto if name == "pareto" else jaxde.minimize
    return Job(arguments, entry, 1_600 if name != "Auto" else LEAST_BUDGET if trials > 1 else LONG)


def rollouts(width: int) -> Job:
    space = {name: jaxde.Real(-3, 3, shape=shape) for name, shape in simulators.POLICY.items()}
    fun, algorithm = jaxde.noisy(simulators.rollout, shared_key=True), jaxde.Auto(batch_size=width)
    arguments = {"fun": fun, "space": space, "algorithm": algorithm, "estimate": False}
    return Job(arguments, least=16 * width)


def ode_fits(trials: int) -> Job:
    observed, space = simulators.populations(simulators.RATES), jaxde.Real(0.01, 2, shape=4)
    arguments = {"fun": simulators.misfit, "space": space, "args": (observed,)}
    return Job(arguments | {"algorithm": jaxde.Auto(batch_size=8), "trials": trials}, least=1_100)


@dataclasses.dataclass
class Report:
    """Markdown, a row at a time, so that a run that is killed leaves what it had."""

    path: Path | None
    deadline: float
    failures: int = 0
    skipped: int = 0
    _columns: int = 0

    def write(self, line: str = "") -> None:
        print(line, flush=True)
        if self.path is not None:
            with self.path.open("a", encoding="utf-8") as file:
                print(line, file=file)

    def table(self, heading: str, *titles: str) -> None:
        self._columns = len(titles)
        self.write(f"\n## {heading}\n\n| {' | '.join(titles)} |\n{'|---' * len(titles)}|")

    def row(self, labels: tuple, measure: Callable[[], tuple], may_fail: bool = False) -> None:
        """One that raises, or for which no time is left, says so and holds up no other."""
        if time.monotonic() > self.deadline:
            cells, self.skipped = ("skipped: no time left",), self.skipped + 1
        else:
            try:
                cells = measure()
            except Exception as error:
                traceback.print_exc()
                cells = (f"FAILED: {type(error).__name__}",)
                self.failures += not may_fail
        filled = [*labels, *cells, *[""] * self._columns][: self._columns]
        self.write(f"| {' | '.join(map(str, filled))} |")


@dataclasses.dataclass
class Benchmark:
    report: Report
    quick: bool
    bandwidth: float | None = None
    rates: dict[tuple, float] = dataclasses.field(default_factory=dict)

    @property
    def is_small(self) -> bool:
        return self.quick or jax.devices()[0].platform == "cpu"

    @property
    def seconds(self) -> float:
        """How long a timed call should take."""
        return 0.15 if self.quick else 0.6

    def trials(self, name: str) -> tuple[int, ...]:
        """One, as many as stay in the cache, and a full card."""
        if self.is_small:
            return (1, 32) if self.quick else (1, 32, 256)
        full = FULL[name]
        while full > 256 and full / FULL[name] * FULL_BYTES > capacity(jax.devices()[0]):
            full //= 2
        return 1, full // 32, full

    def measure(self, job: Job) -> Speed:
        """The first call, with the least budget; then the median of three that are long enough."""
        budget, first_call = job.least, job.seconds(job.least, key=0)[0]
        while (call := job.seconds(budget, key=1))[0] < self.seconds / 2 and budget < 2**25:
            budget = int(budget * min(self.seconds / call[0], 30))
        more = [job.seconds(budget, key) for key in (2, 3) if call[0] < 4 * self.seconds]
        return Speed(statistics.median(count / took for took, count in [call, *more]), first_call)

    def checks(self) -> None:
        def judged(check: Callable[[], rightness.Verdict]) -> tuple:
            with rightness.as_on_a_gpu():
                is_right, found = check()
            self.report.failures += not is_right
            return "right" if is_right else "WRONG", found

        self.report.table("Checks", "Check", "Verdict", "Found")
        for name, check in rightness.CHECKS.items():
            self.report.row((name,), functools.partial(judged, check))

    def ceiling(self) -> None:
        def copies() -> tuple:
            source = jax.random.uniform(jax.random.key(0), (2**24 if self.is_small else 2**28,))
            # Into memory that is there already, so that no allocation is timed.
            overwrite = jax.jit(lambda _, a: jnp.copy(a), donate_argnums=0, keep_unused=True)
            targets = [jnp.copy(source)]

            def copy() -> jax.Array:
                targets[0] = overwrite(targets[0], source)
                return targets[0]

            self.bandwidth = 2 * source.nbytes / seconds_of(copy, least=self.seconds / 2)
            rates = (f"{self.most_evaluations(dtype):.2e}" for dtype in ("float32", "float64"))
            return f"{source.nbytes // 2**20:,} MiB", f"{self.bandwidth / 1e9:,.0f}", *rates

        titles = "Copy of", "GB/s, read and written", "Evaluations/s, float32", "The same, float64"
        self.report.table("The ceiling", *titles)
        self.report.row((), copies)

    def most_evaluations(self, dtype: str) -> float:
        """If each member and its cost were read and written once, and nothing else."""
        return self.bandwidth / (2 * (DIMENSION + 1) * np.dtype(dtype).itemsize)

    def speeds(self, dtype: str) -> None:
        def of_jaxde(name: str, trials: int) -> tuple:
            speed = self.measure(search(name, trials, dtype))
            self.rates[name, trials, dtype] = speed.rate
            part = f"{speed.rate / self.most_evaluations(dtype):.2%}" if self.bandwidth else ""
            return f"{speed.rate:.2e}", part, f"{speed.first_call:.1f}"

        titles = "Search", "Trials", "Evaluations/s", "Of the ceiling", "First call, s"
        self.report.table(f"Speed in {dtype}, D = {DIMENSION}", *titles)
        for name in SEARCHES:
            counts = self.trials(name)
            for trials in counts[-1:] if self.quick and dtype == "float64" else counts:
                self.report.row((name, f"{trials:,}"), functools.partial(of_jaxde, name, trials))

    def peer(self) -> None:
        def of_evosax(trials: int, generations: int) -> tuple:
            run = prepare_evosax(Workload(trials, MEMBERS, DIMENSION, generations))
            first, *calls = (timed(run, key) for key in range(4))
            rate = statistics.median(count / took for took, count in calls)
            if (key := ("DE", trials, "float32")) not in self.rates:
                self.rates[key] = self.measure(search("DE", trials)).rate
            return f"{rate:.2e}", f"{first[0]:.1f}", f"{self.rates[key] / rate:.1f}"

        if not is_installed("evosax", lambda words: self.report.write(f"\n{words}")):
            return
        titles = "Trials", "Evaluations/s", "First call, s", "jaxde's `DE` is faster by"
        self.report.table("evosax's DE, float32", *titles)
        lengths = (500, 30, 10) if self.is_small else (2000, 300, 30)
        for trials, generations in zip(self.trials("DE"), lengths, strict=False):
            self.report.row((f"{trials:,}",), functools.partial(of_evosax, trials, generations))

    def real_work(self) -> None:
        def fraction(job: Job, fun: Callable, points: object, common: object) -> tuple:
            bare = jax.jit(jax.vmap(fun, (0, None)))
            count = len(jax.tree.leaves(points)[0])
            bare_rate = count / seconds_of(bare, points, common, least=self.seconds)
            rate, first_call = self.measure(job)
            return f"{rate:.2e}", f"{bare_rate:.2e}", f"{rate / bare_rate:.0%}", f"{first_call:.1f}"

        def rollout(width: int) -> tuple:
            key, shapes = jax.random.key(0), simulators.POLICY.items()
            weights = {name: jax.random.normal(key, (width, *shape)) for name, shape in shapes}
            return fraction(rollouts(width), simulators.rollout, weights, key)

        def ode(trials: int) -> tuple:
            job = ode_fits(trials)
            rates = jax.random.uniform(jax.random.key(0), (8 * trials, 4), minval=0.01, maxval=2)
            return fraction(job, simulators.misfit, rates, *job.arguments["args"])

        titles = "Objective", "Evaluations/s", "Bare", "Time in the objective", "First call, s"
        self.report.table("Real work, by `Auto`, against a bare `jit(vmap(fun))`", *titles)
        width, trials = (64, 32) if self.is_small else (1024, 512)
        self.report.row((f"A policy's rollout, {width:,} at once",), lambda: rollout(width))
        self.report.row((f"An ODE's fit, {trials} trials of 8",), lambda: ode(trials))

    def studies(self) -> None:
        def of_suite(make: Callable, functions: int, trials: int) -> tuple:
            suite = [make(function, DIMENSION) for function in range(1, functions + 1)]
            budget = 5_000 if self.quick else 100_000
            options = {"trials": trials, "max_evaluations": budget, "progress": False}

            def study(key: int) -> int:
                cells = jaxde.stats.compare(jaxde.LSHADE(), suite, key=key, **options).results
                return sum(int(cell["LSHADE"].nfev.sum(dtype=np.int64)) for cell in cells.values())

            (first, _), (second, count) = timed(study, 0), timed(study, 1)
            return f"{budget:,}", f"{first:.1f}", f"{second:.1f}", f"{count / second:.2e}"

        # Its wheel has the data of CEC 2022. BBOB needs none.
        has_data = is_installed("minionpy", lambda words: self.report.write(f"\n{words}"))
        name, make = ("CEC 2022", problems.cec2022) if has_data else ("BBOB", problems.bbob)
        titles = "Suite", "Trials", "Budget", "First call, s", "Second call, s", "Evaluations/s"
        self.report.table(f"A study: `LSHADE` on 12 functions, D = {DIMENSION}, float64", *titles)
        for trials in (30,) if self.is_small else (30, 1000):
            self.report.row((name, f"{trials:,}"), functools.partial(of_suite, make, 12, trials))

    def variants(self) -> None:
        loops = ["blocks of 1", "blocks of 32", "one CUDA graph"]
        whole = ["one CUDA graph", "autotuned kernels"]
        cases = {"DE, 1 trial": (search("DE", 1), list(VARIANTS) if self.is_small else loops)}
        if not self.is_small:
            (_, some, full), many = self.trials("DE"), self.trials("Auto")[1]
            cases[f"DE, {some:,} trials"] = search("DE", some), loops
            cases[f"DE, {full:,} trials"] = search("DE", full), ["donated buffers"]
            cases[f"Auto, {many:,} trials"] = search("Auto", many), whole
            cases["Rollouts"] = rollouts(1024), whole
            cases["An ODE's fit"] = ode_fits(512), ["one CUDA graph"]

        defaults: dict[str, float] = {}

        def compared(case: str, name: str) -> tuple:
            with rightness.as_on_a_gpu():
                if name == "the default":  # which may have been compiled before
                    defaults[case] = self.measure(cases[case][0]).rate
                    return (f"{defaults[case]:.2e}",)
                with VARIANTS[name](), mock.patch.object(programs, "_KINDS", programs.LRUCache(1)):
                    rate, first_call = self.measure(cases[case][0])
            return f"{rate:.2e}", f"{rate / defaults[case]:.2f}", f"{first_call:.1f}"

        titles = "Run", "Variant", "Evaluations/s", "Against the default", "First call, s"
        self.report.table("Variants of the accelerator's path", *titles)
        for case, (_, names) in cases.items():
            for name in "the default", *names:
                self.report.row((case, name), functools.partial(compared, case, name), True)


def seconds_of(program: Callable, *arguments: object, least: float) -> float:
    """Of one call among many, with a wait for the device only after every fourth."""
    jax.block_until_ready(program(*arguments))
    calls, began = 0, time.perf_counter()
    while (took := time.perf_counter() - began) < least:
        jax.block_until_ready([program(*arguments) for _ in range(4)][-1])
        calls += 4
    return took / calls


def in_blocks(length: int) -> contextlib.AbstractContextManager:
    return mock.patch.object(accelerators, "block_length", lambda plan: length)


def with_options(**changes: object) -> contextlib.AbstractContextManager:
    usual = accelerators.compiler_options
    return mock.patch.object(accelerators, "compiler_options", lambda *a: usual(*a) | changes)


class Donating(programs.Programs):
    """A segment writes over its state, so an interruption would leave none."""

    def __init__(self, is_stepwise, options):
        super().__init__(is_stepwise, options)
        advance = functools.partial(programs._advance)
        self._advance = jax.jit(advance, donate_argnums=2, compiler_options=options)


VARIANTS = {
    "blocks of 1": lambda: in_blocks(1),
    "blocks of 32": lambda: in_blocks(32),
    "one CUDA graph": lambda: with_options(xla_gpu_enable_command_buffer=GRAPH),
    "donated buffers": lambda: mock.patch.object(programs, "Programs", Donating),
    "autotuned kernels": lambda: with_options(xla_gpu_autotune_level=4),
}

# The most important first, since a slow compiler may use up the time.
SECTIONS = {
    "checks": Benchmark.checks,
    "ceiling": Benchmark.ceiling,
    "float32": lambda benchmark: benchmark.speeds("float32"),
    "evosax": Benchmark.peer,
    "work": Benchmark.real_work,
    "study": Benchmark.studies,
    "float64": lambda benchmark: benchmark.speeds("float64"),
    "variants": Benchmark.variants,
}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="small runs: about two minutes on a CPU")
    add("--output", type=Path, help="a file to which every row is added too")
    add("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    add("--minutes", type=float, default=7.25, help="after which no new row is begun")
    options = parser.parse_args()
    if not options.minutes > 0:
        parser.error(f"--minutes must be above 0; got {options.minutes}")
    try:
        if options.output is not None:
            options.output.open("a").close()
    except OSError as error:
        parser.error(f"--output cannot be written: {error}")
    return options


def main() -> int:
    options, began = parse_options(), time.monotonic()
    jax.config.update("jax_enable_compilation_cache", False)  # or a first call would be none
    report, device = Report(options.output, began + 60 * options.minutes), jax.devices()[0]
    report.write(f"# jaxde {jaxde.__version__} on {device.device_kind}\n")
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    flags = f", XLA_FLAGS={flags}" if (flags := os.getenv("XLA_FLAGS")) else ""
    report.write(f"Platform {device.platform}, {os.cpu_count()} CPU cores, {versions}{flags}.")
    if device.platform == "cpu":
        report.write("This is no GPU. The checks and variants take a GPU's code path on the CPU.")
    benchmark = Benchmark(report, options.quick)
    for name in dict.fromkeys(options.sections):
        SECTIONS[name](benchmark)
    ending = f"{report.failures} failed, {report.skipped} skipped for lack of time"
    report.write(f"\n{time.monotonic() - began:.0f} s on {device.device_kind}: {ending}.")
    return int(report.failures > 0)


if __name__ == "__main__":
    sys.exit(main())
