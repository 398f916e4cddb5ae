"""What a run does differently on an accelerator, by the work that its objective is.

That is read from the trace and not from a clock, so the same call is always the same program.
"""

import math

from jaxde._base import checks, compiling, placement
from jaxde._core.loop import Plan
from jaxde._objective.jaxprs import Work, estimate_work
from jaxde._objective.traced import Traced

BLOCK = 8  # generations
# In operations on single numbers, of which a large GPU does about a million in a microsecond.
_LAUNCH = 2**22  # what it could do while it waits for the kernels of one pass of a loop
_SHORT_GENERATION = 2**28  # beside a longer one, the wait for the host no longer counts
_CHEAP_POINT = 2**17  # a CPU does so many while a GPU launches the kernels of one ask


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
    if placement.is_on_cpu() or not isinstance(plan.objective, Traced):
        # An algorithm with reviews is large. A small one compiles quickly enough as it is.
        is_large = any(one.reviews() for one in plan.algorithm.all_within())
        return compiling.for_quick_compilation() if is_large else {}
    return compiling.for_same_bits(is_costly=_work_of_a_point(plan).operations > _CHEAP_POINT)


def _work_of_a_point(plan: Plan) -> Work:
    if not isinstance(objective := plan.objective, Traced):
        return Work(math.inf, 0)
    work = estimate_work(objective.program.jaxpr)
    return work._replace(operations=work.operations / max(objective.rows, default=1))
