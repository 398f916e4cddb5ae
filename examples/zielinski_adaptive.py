"""Zielinski's Tables 7.2 and 7.3: adaptive DEs on CEC 2006, published / measured.

A cell has the share of the trials that came within 1e-4 of the optimum in 500,000 evaluations,
and their mean evaluations. docs/evidence/zielinski.md has the outcome.
"""

import argparse
import math

import jax.numpy as jnp
import numpy as np
from tables import Row, cell, measure, print_header, print_line
from zielinski import ALGORITHM, CAP

import jaxde
from jaxde import operators, problems
from jaxde.operators.control import significant_effects

NAN = math.nan
# The percentage of 25 trials and the mean count, for her variants V1, V8 and V2.
PUBLISHED = {
    1: ((100, 28_180), (100, 25_165), (100, 20_605)),
    2: ((76, 194_869), (84, 182_247), (72, 68_767)),
    3: ((0, NAN), (0, NAN), (0, NAN)),
    4: ((100, 37_488), (100, 17_789), (100, 27_761)),
    5: ((44, 255_793), (84, 247_343), (32, 228_783)),
    6: ((100, 16_858), (100, 12_061), (100, 13_521)),
    7: ((60, 199_319), (72, 172_512), (96, 210_108)),
    8: ((100, 1_356), (100, 1_338), (100, 1_277)),
    9: ((96, 127_950), (100, 46_958), (100, 49_097)),
    10: ((28, 233_591), (76, 171_405), (40, 325_477)),
    11: ((92, 41_082), (100, 63_000), (100, 29_114)),
    12: ((100, 2_313), (100, 2_182), (100, 2_041)),
    13: ((0, NAN), (0, NAN), (0, NAN)),
    14: ((52, 284_388), (72, 126_777), (0, NAN)),
    15: ((92, 173_911), (92, 216_409), (60, 270_119)),
    16: ((100, 18_812), (100, 15_286), (100, 15_368)),
    17: ((4, 406_848), (8, 275_375), (0, NAN)),
    18: ((68, 111_613), (80, 100_533), (84, 87_950)),
    19: ((28, 318_225), (72, 241_520), (24, 351_489)),
    21: ((20, 266_365), (40, 185_859), (60, 151_667)),
    24: ((100, 4_484), (100, 4_124), (100, 4_823)),
}

# Her Table 3.1, with K = F. She gives no formula for the shares, so they are those of `Switching`.
STRATEGIES = operators.Switching(
    [
        operators.Differential(),
        operators.Differential("target", 2, to_best=True),
        operators.Differential("rand", 2),
        operators.WeightedSum({"target": 1}, {"r1": 1, "target": -1, "r2": 1, "r3": -1}),
    ],
    period=20,
)


def controlled(control: operators.Adaptive, **parts) -> jaxde.DE:
    hers = {name: getattr(ALGORITHM, name) for name in ("repair", "selection", "constraints")}
    return jaxde.DE(population_size=52, control=control, **hers, **parts)


VARIANTS = {
    "V1, Factorial": controlled(operators.Factorial()),
    "V8, with strategies": controlled(operators.Factorial(), mutation=STRATEGIES),
    "V2, jDE": controlled(operators.Inherited()),
}


class Unmoved(operators.Factorial):
    """The first levels for the whole run: what the experiment has to beat."""

    def learn(self, memory, draws, pool, contest):
        return super().learn(memory, draws, pool, contest).replace(levels=memory.levels)


class Unreset(operators.Factorial):
    """A move keeps the replicates, so that only every tenth generation discards them."""

    def learn(self, memory, draws, pool, contest):
        replicates = (memory.replicates + contest.tried.any()) % len(memory.responses)
        return super().learn(memory, draws, pool, contest).replace(replicates=replicates)


class Dispersed(operators.Factorial):
    """Where an interaction leaves the way open, the levels move apart: her stated alternative."""

    def learn(self, memory, draws, pool, contest):
        after = super().learn(memory, draws, pool, contest)
        replicates = memory.replicates + contest.tried.any()
        F, CR, both = significant_effects(after.responses, replicates, self.alpha)
        levels = self.instead(memory.levels, draws, jnp.array([[2.0], [1.0]]))
        return after.replace(levels=jnp.where((both != 0) & (F == CR), levels, after.levels))

    def instead(self, levels, draws, most):
        return jnp.clip(levels + jnp.array([[-0.05, 0.05]]), 0.05, most)


class Redrawn(Dispersed):
    """There, her "random change" draws the levels anew from their whole range."""

    def instead(self, levels, draws, most):
        return jnp.sort(most * draws.uniform(levels.shape), axis=1)


READINGS = {"Factorial": VARIANTS["V1, Factorial"]} | {
    kind.__name__: controlled(kind()) for kind in (Redrawn, Dispersed, Unreset, Unmoved)
}


def success(percent: float, count: float) -> str:
    return f"{percent:.0f}% {cell(count, ',.0f')}" if percent else "0%"


def print_variants(numbers: list[int], trials: int, names: list[str]) -> None:
    print_header(f"Tables 7.2 and 7.3, {trials} trials", ("Problem", *names))
    percents, within = [], []
    for number in numbers:
        problem, cells = problems.cec2006(number), []
        published = dict(zip(VARIANTS, PUBLISHED[number], strict=True))
        for name in names:
            percent, count = published[name]
            ours = measure(Row(problem.name, problem, VARIANTS[name], count, trials, CAP))
            cells.append(f"{success(percent, count)} / {success(100 * ours.success, ours.mean)}")
            percents.append((percent, 100 * ours.success))
            within.append((ours.within(0.15), percent > 0))
        print_line((problem.name, *cells))
    shape = len(numbers), len(names), 2
    means, counts = np.reshape(percents, shape).mean(axis=0), np.reshape(within, shape).sum(axis=0)
    print_line(("Mean success", *(f"{hers:.0f}% / {ours:.0f}%" for hers, ours in means)))
    print_line(("Counts within 15%", *(f"{hits} of {known}" for hits, known in counts)))


def print_readings(numbers: list[int], trials: int) -> None:
    print_header(f"Readings of V1, {trials} trials", ("Problem", "Published", *READINGS))
    for number in numbers:
        problem, (percent, count) = problems.cec2006(number), PUBLISHED[number][0]
        rows = (Row(name, problem, one, count, trials, CAP) for name, one in READINGS.items())
        cells = (success(100 * ours.success, ours.mean) for ours in map(measure, rows))
        print_line((problem.name, success(percent, count), *cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", type=int, choices=PUBLISHED)
    parser.add_argument("--readings", action="store_true", help="vary what her text leaves open")
    parser.add_argument("--quick", action="store_true", help="V1 on one small problem")
    options = parser.parse_args()
    if options.quick:
        print_variants([8], 2, ["V1, Factorial"])
    elif options.readings:
        print_readings(options.problems or [4, 6, 7, 10], 50)
    else:
        print_variants(options.problems or list(PUBLISHED), 25, list(VARIANTS))


if __name__ == "__main__":
    main()
