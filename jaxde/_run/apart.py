"""A short run of a large algorithm, with the objective as a program of its own.

An edit of the objective then compiles nothing else. The price is a call of each program in every
generation. The two ways round differently, so the call alone decides, and never a cache.
"""

import contextvars
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.pytree import static
from jaxde._base.tally import CallTally
from jaxde._base.types import Bool, PyTree
from jaxde._core import Outcome
from jaxde._core.loop import Plan
from jaxde._host.form import Form
from jaxde._objective.program import LRUCache
from jaxde._objective.traced import Traced
from jaxde._objective.wrappers import Objective
from jaxde._run import accelerators, memory
from jaxde._space import Space

_MOST_GENERATIONS = 2048  # whose calls take about a tenth as long as a compilation
_EARLY_END = 4  # a target or a rule mostly ends a run after this part of its budget
_MOST_TRIALS = 31  # more would be shared among threads
_COMPILED: LRUCache[dict] = LRUCache(32)

EVALUATE: contextvars.ContextVar[Callable[..., Outcome]] = contextvars.ContextVar("evaluate")


class Apart(Objective):
    """It stands in for any objective whose outcomes have this form, and calls `EVALUATE`."""

    form: Form = static()
    floats: tuple[np.dtype, ...] = static()

    @property
    def narrow_floats(self) -> tuple[np.dtype, ...]:
        return self.floats

    def evaluate(
        self,
        space: Space,
        values: list[Array],
        keys: Array,
        generation: Array,
        args: tuple,
        wanted: Bool = True,
        tally: CallTally | None = None,
    ) -> tuple[Outcome, CallTally | None]:
        like = self.form.abstract(len(keys))
        operands = values, jax.random.key_data(keys), generation
        outcome = jax.pure_callback(_evaluate, like, *operands, vmap_method="broadcast_all")
        return self.as_kept(outcome), tally


def _evaluate(*operands: PyTree) -> Outcome:
    return EVALUATE.get()(*operands)


def is_short(plan: Plan) -> bool:
    """Whether its algorithm would take longer to compile again than to be stepped from Python."""
    objective, sizes, budget = plan.objective, plan.sizes, plan.budget
    is_pure = isinstance(objective, Traced) and not objective.program.calls_back
    is_plain = plan.mesh is None and plan.group_size is None and sizes.turns == 1
    lasts = None if budget.evaluations is None else budget.evaluations // sizes.width
    generations = min(int(limit) for limit in (lasts, budget.generations) if limit is not None)
    generations //= 1 if plan.target is None and plan.stop is None else _EARLY_END
    is_few = generations <= _MOST_GENERATIONS and (plan.trials or 1) <= _MOST_TRIALS
    return is_pure and is_plain and is_few and accelerators.is_large(plan)


def stand_in_for(plan: Plan) -> Apart:
    traced = cast(Traced, plan.objective)
    form = Form.of(plan.replace(objective=traced.replace(raw=True)).example_outcome())
    traits = "noisy", "shared_key", "dynamic", "vector", "summed"
    kept = {name: vars(traced)[name] for name in traits}
    return Apart(_evaluate, form=form, floats=traced.narrow_floats, **kept)


def compile_objective(plan: Plan) -> Callable[..., Outcome]:
    """For `EVALUATE`. A program that does not fit is refused."""
    leaves, structure = jax.tree.flatten((plan.objective.replace(raw=True), plan.space))
    leaves, options = jax.tree.map(jnp.asarray, leaves), accelerators.compiler_options(plan)
    key = structure, tuple(map(jax.typeof, leaves)), accelerators.situation(), repr(options)
    programs, checked = _COMPILED.get(key, dict), set[tuple[int, ...]]()

    def one(leaves: list[Array], values: list[Array], words: Array, generation: Array) -> Outcome:
        objective, space = jax.tree.unflatten(structure, leaves)
        keys = jax.random.wrap_key_data(words, impl="threefry2x32")
        return objective.evaluate(space, values, keys, generation, ())[0]

    def evaluate(values: list[Array], words: Array, generation: Array) -> Outcome:
        operands = leaves, values, words, generation
        if (shape := words.shape) not in checked:
            if shape not in programs:
                run = jax.vmap(one, (None, 0, 0, 0)) if generation.ndim else one
                compiled = jax.jit(run, compiler_options=options).lower(*operands).compile()
                programs[shape] = compiled, memory.footprint(compiled)
            memory.check_work(plan, programs[shape][1])
            checked.add(shape)
        return programs[shape][0](*operands)

    return evaluate
