"""What is known of the files of earlier releases. `_algorithms/earlier.py` has the rest."""

from types import FunctionType

import jax

from jaxde._algorithms import earlier
from jaxde._algorithms.auto.portfolio import Agenda
from jaxde._base import devices
from jaxde._core import State
from jaxde._core.contenders import Contenders, spans_of
from jaxde._core.loop import Plan
from jaxde._objective.traced import Source, Traced
from jaxde._objective.wrappers import Objective

# A file has the names of classes and functions. One that is renamed keeps its first name here.
_STORED_NAMES = {
    "ControlReport": "Report",
    "Fitness": "Merit",
    "Population": "Search",
    "Report": "Counts",
    "RingInTurn": "Ring",
    "Search": "AnySearch",
    "Swarm": "DE",
    "TrackRecord": "Tally",
    "_ByNeighbors": "NondominatedSorting",
    "_WithoutLoops": "NondominatedSorting",
    "_jso_p": "_jso_share",
    "_shade_p": "_shade_share",
}


# The parts of `Auto` in 0.1 and 0.2, which had a rule `_Crawling`.
_TODAY = {
    "Restarts": "Portfolio",
    "ReviewedDE": "DE",
    "_BolderIfLarge": "BasisControl",
    "_RingIfLarge": "RingIfLarge",
    "_SmallThenLarge": "Unchanged",
    "_Tournaments": "TowardLeaders",
    "_TowardLeaders": "TowardLeaders",
    "_TrackedAxes": "TrackedAxes",
    "_Unchanged": "Unchanged",
    "_Window": "Batches",
}


def stored_name(thing: object) -> str:
    """The name in a file of a class, of a function, or else of an object's class."""
    if not isinstance(thing, type | FunctionType):
        return getattr(thing, "__name__", None) or stored_name(type(thing))
    is_own = stored_module(thing.__module__ or "") == "jaxde"
    return _STORED_NAMES.get(thing.__name__, thing.__name__) if is_own else thing.__name__


def stored_module(module: str) -> str:
    """The library's classes may move between its modules, which 0.1 still named."""
    return "jaxde" if module.partition(".")[0] == "jaxde" else module


def complete_state(state: State, like: State) -> State:
    """With the fields that 0.1 or 0.2 did not have, where the run of `like` needs them."""
    if state.njev is None:
        state = state.replace(njev=state.nfev * 0)
    if state.spans is None and like.spans is not None:
        state = state.replace(spans=state.per_trial(lambda one: spans_of(one.search.members)))
    if state.contenders is None and like.contenders is not None:
        empty = state.per_trial(lambda one: Contenders.empty(one.search.members))
        state = state.replace(contenders=empty)
    return state


def adopt_search(like: State, state: State) -> tuple[State, State]:
    """The two, for comparing them. What `Auto` keeps beside its members depends on the budget."""
    if not like.search.memories(Agenda):
        return like, state
    state = earlier.renew_state(state)
    if state.search.memories(Agenda):
        like = like.replace(search=state.search.with_members(like.search.members))
    return like, state


def renew_words(call: dict[str, str]) -> dict[str, str]:
    """A stored call, with today's names for the parts of `Auto`."""
    for root in [name.removesuffix(".when") for name in call if call[name] == "_Crawling"]:
        own = {name: _TODAY.get(word, word) for name, word in call.items() if name.startswith(root)}
        if own.get(f"{root}.algorithm.crossover.rate") == "0.27":
            own[f"{root}.algorithm.crossover"] = "TrackedAxes"
        # The number of its rows shows in the state.
        call = {k: word for k, word in (call | own).items() if word != "_default_rows"}
    return call


def complete_run(run: dict, here: dict, args: tuple) -> dict:
    """A stored header with all of today's words. What it does not say is taken to be as `here`."""
    run = run | {"call": renew_words(run["call"])}
    if "objective" not in run:  # 0.1 has the numbers in args, but not how many args there were
        absent = {f"args.{place}": "absent" for place in range(len(args))}
        return run | {"call": absent | run["call"], "objective": {"args": {}}}
    if "trace" not in run["objective"] or "trace" not in here["objective"]:
        return run
    trace = here["objective"]["trace"] | {"rows": "()"} | run["objective"]["trace"]
    return run | {"objective": run["objective"] | {"trace": trace}}


def retrace(run: dict, plan: Plan, objective: Objective, args: tuple, matmul: str | None) -> Plan:
    """With the trace that the file has: 0.2 left the precision of products to its caller."""
    stored, traced = run.get("objective", {}).get("trace"), plan.objective
    if stored is None or "matmul" in stored or not isinstance(traced, Traced):
        return plan
    if stored["program"] == traced.program.summary.digest:  # as where it has no product
        return plan
    objective, args = objective.replace(mesh=None, chunk=None), devices.place(plan.mesh, args)
    for precision in dict.fromkeys([None, matmul]):
        with jax.default_matmul_precision(precision):
            old = Source(objective, plan.space, args, traced.rows[-1:]).trace(check=False)
        if old.program.summary.digest == stored["program"]:
            return plan.replace(objective=old)
    return plan
