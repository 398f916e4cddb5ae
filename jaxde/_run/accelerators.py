"""What a run does differently on an accelerator, by the work that its objective is.

That is read from the trace and not from a clock, so the same call is always the same program.
"""

import math

from jaxde._base import checks, compiling, placement
from jaxde._base.precision import Mode
from jaxde._core.loop import Plan
from jaxde._objective.jaxprs import Work, estimate_work
from jaxde._objective.traced import Traced

BLOCK = 8  # generations
# In operations on single numbers, of which a large GPU does about a million in a microsecond.
_LAUNCH = 2**22  # what it could do while it waits for the kernels of one pass of a loop
_SHORT_GENERATION = 2**28  # beside a longer one, the wait for the host no longer counts
_CHEAP_POINT = 2**17  # a CPU does so many while a GPU launches the kernels of one ask
_OWN_LAUNCHES, _OWN_WORK = 16, 1000  # the algorithm's: in a generation, and for each coordinate
_LIGHT = 2**12
_MOST_FREE = 1024  # points


def block_length(plan: Plan) -> int:
    """The generations between two tests for the end of the run.

    Each test makes an accelerator wait for the host. But a block is always computed whole, and
    Ctrl-C, the clock and the checkpoint wait for it. So only short generations are grouped.
    """
    if placement.is_on_cpu():
        return 1
    sizes, point = plan.sizes, _work_of_a_point(plan)
    trials = min(plan.trials or 1, plan.group_size or math.inf)
    chunks = math.ceil(sizes.width / (plan.objective.chunk or sizes.width))
    ask = trials * sizes.width * point.operations + chunks * (1 + point.passes) * _LAUNCH
    if sizes.turns * ask > _SHORT_GENERATION:
        return 1
    return math.ceil(BLOCK / plan.period) * plan.period


def is_serial(plan: Plan) -> bool:
    """Whether it takes one cheap point at a time, as SciPy's default does. That is for a CPU."""
    if plan.sizes.width * (plan.trials or 1) > 1:
        return False
    point = _work_of_a_point(plan)
    return point.operations <= _CHEAP_POINT * (1 + point.passes)


def compiler_options(plan: Plan) -> compiling.CompilerOptions:
    """For a program of the run. The user's `jit` around it would refuse any."""
    if checks.is_under_jit():
        return {}
    if placement.is_on_cpu():  # a small algorithm compiles quickly enough as it is
        is_stepwise = not isinstance(plan.objective, Traced)
        is_light = not (is_stepwise or plan.trials or checks.is_traced(plan)) and _is_light(plan)
        options = compiling.for_quick_compilation(level=1 if is_light else None)
        return options if is_large(plan) or is_stepwise else {}
    is_traced = isinstance(plan.objective, Traced)
    return compiling.for_same_bits(is_traced and _work_of_a_point(plan).operations > _CHEAP_POINT)


def is_large(plan: Plan) -> bool:
    """Whether its algorithm is a large program, as one with reviews is."""
    return any(one.reviews() for one in plan.algorithm.all_within())


def situation() -> tuple:
    """What a trace depends on beside its arguments."""
    return Mode.present(), placement.platform()


def free_points(plan: Plan) -> int:
    """How many candidates each trial can have before a generation takes much longer."""
    if placement.is_on_cpu():
        return 1
    point = _work_of_a_point(plan)
    each = (plan.trials or 1) * (point.operations + _OWN_WORK * plan.space.dimension)
    free = min((_OWN_LAUNCHES + point.passes) * _LAUNCH / each, _MOST_FREE)
    return 2 ** int(math.log2(free)) if free >= 1 else 1


def _is_light(plan: Plan) -> bool:
    """Whether the objective's work in a generation is no more than a small algorithm's."""
    return plan.sizes.width * _work_of_a_point(plan).operations <= _LIGHT


def _work_of_a_point(plan: Plan) -> Work:
    if not isinstance(objective := plan.objective, Traced):
        return Work(math.inf, 0)
    work = estimate_work(objective.program.jaxpr)
    return work._replace(operations=work.operations / max(objective.rows, default=1))
