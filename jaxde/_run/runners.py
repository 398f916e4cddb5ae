"""The ways to run a plan: compiled whole, compiled in segments, or a generation at a time."""

import contextlib
import dataclasses
import functools
import logging
import math
import time
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import checks, devices, placement
from jaxde._base.pytree import Replaceable, Static
from jaxde._base.types import PyTree
from jaxde._core import Outcome, State, Status
from jaxde._core.algorithm import check_algorithm
from jaxde._core.loop import Carry, Plan
from jaxde._core.result import Remark, Result, as_given
from jaxde._finish.polish import Polish
from jaxde._host import objective as host
from jaxde._host.calls import Calls, OtherForm
from jaxde._host.executors import Cutoff, InThread
from jaxde._host.form import Form, as_limits
from jaxde._objective.traced import Traced
from jaxde._run import accelerators, apart, memory
from jaxde._run.options import Options
from jaxde._run.programs import Programs, Stepping, programs_for
from jaxde._run.progress import Progress, progress_bar, show_status
from jaxde._run.signals import Signals, Terminated, catch_signals
from jaxde._storage import origins, recheck
from jaxde._storage.checkpoint import Checkpoint

_SEGMENT_SECONDS = 0.8  # Ctrl-C waits for a segment
_STATE_BYTES = 2**26  # with a larger state, a segment on a CPU is longer in proportion
_LONGEST = 12  # times the usual
_ESTIMATES = 50  # of how many evaluations `max_seconds` lasts for, at the least
_LOG = logging.getLogger("jaxde")


def choose_runner(options: Options, plan: Plan) -> Callable[[], Result]:
    """A function that runs the plan to its end."""
    is_staged, checkpoint = checks.is_under_jit(), None
    if options.callback is None:
        plan = plan.replace(block=accelerators.block_length(plan))
    plan = plan.replace(args=tuple(map(_keep_on_host, plan.args)))
    if is_staged or checks.is_traced((plan, options.key, options.state, options.members)):
        _check_needs_no_host(options)
        kind: type[WholeRunner] = WholeRunner
    elif options.is_on_host:
        kind = HostRunner
    else:
        kind = ShortRunner if apart.is_short(plan) else SegmentRunner
    if options.checkpoint is not None:
        given = options.objective, options.args, options.key
        checkpoint = Checkpoint(options.checkpoint, options.mesh, plan, *given)
    if options.is_on_host and is_staged:  # as a partial it is no pytree, whose arrays are traced
        objective = plan.objective.replace(fun=functools.partial(plan.objective.fun))
        plan = plan.replace(objective=objective)
    runner = kind(options, plan, Cutoff(options.max_seconds), checkpoint)
    is_called_directly = options.is_on_host and not is_staged
    return functools.partial(_run_with_calls, runner) if is_called_directly else runner.run


@dataclasses.dataclass
class WholeRunner(Replaceable):
    """The loop as one program, which is all that `jit` and `vmap` allow.

    Attributes:
        calls: Those of an objective on the host, unless `jit` has made it a callback.
    """

    options: Options
    plan: Plan
    cutoff: Cutoff
    checkpoint: Checkpoint | None
    calls: Calls | None = None

    @functools.cached_property
    def programs(self) -> Programs:
        return programs_for(self._as_compiled(self.plan))

    def _as_compiled(self, plan: Plan) -> Plan:
        return plan

    def run(self) -> Result:
        return self._run_whole(self._begin())

    def _run_whole(self, carry: Carry) -> Result:
        _check_needs_no_host(self.options)
        if self.calls is not None:
            self.calls.evaluated = None  # no exception gets them
        programs = programs_for(self.plan)
        carry, _ = programs.advance(self.plan, carry, checks.MOST)
        return programs.conclude(self.plan, carry, Status.RUNNING)

    def _begin(self) -> Carry:
        """All trials before their next generation, once nothing speaks against the run."""
        options, plan, programs = self.options, self.plan, self.programs
        _check_parts(plan, programs.example(self._as_compiled(plan)))
        like = programs.outline(self._as_compiled(plan), options.key)
        memory.check_state(plan, like)
        if isinstance(plan.objective, Traced) and not checks.is_under_jit():
            plan = plan.replace(objective=jax.tree.map(jnp.asarray, plan.objective))  # only once
        origin: origins.Origin | None = None
        if self.checkpoint is not None and options.saved is not None:
            saved, matmul = options.saved, options.host_mode.matmul
            plan, origin = self.checkpoint.resume(saved, plan, like, self.calls, matmul)
        elif options.state is not None:
            plan, origin = origins.resume_state(plan, options.state, like, self.calls)
        elif options.members is not None:
            origin = origins.seeds(plan, options.members)
        self.plan = plan
        return programs.begin(self._as_compiled(plan), options.key, origin)


@dataclasses.dataclass
class SegmentRunner(WholeRunner):
    """The compiled loop in segments. Between them come signals, clock, callback and checkpoint.

    Attributes:
        latest: The carry as the last sound segment left it, in the form that the next one takes.
        has_run: Whether the loop has got past its compilation.
        in_step: Whether all processes are known to be stopping together.
        started: The time and the evaluations after the first segment.
    """

    latest: PyTree = None
    has_run: bool = False
    is_saved: bool = True
    in_step: bool = False
    started: tuple[float, int] | None = None

    @property
    def carry(self) -> Carry:
        return self.latest

    def run(self) -> Result:
        if checks.is_traced(carry := self._begin()):  # a part has closed over a tracer
            return self._run_whole(carry)
        self._start_from(carry)
        with catch_signals(self.cutoff, saves=self.checkpoint is not None) as signals:
            try:
                signals.announces = self.calls is not None
                if (halted := self._search(signals)) is None:
                    return self._run_whole(self.carry)
                return self._check_not_stale(self._finish(halted, signals))
            except BaseException as error:
                # A signal also reaches workers and callbacks, and comes back as other errors.
                is_its_own = isinstance(error, KeyboardInterrupt | Terminated)
                if self.cutoff.is_signalled and not is_its_own:
                    raise self._attach_work(signals.error()) from None
                if not isinstance(error, OtherForm):
                    self._attach_work(error)
                raise

    def _start_from(self, carry: Carry) -> None:
        self.latest = carry

    def _search(self, signals: Signals) -> Status | None:
        """The status for trials that are cut short; None if a part holds a traced value."""
        callback, cutoff, length = self.options.callback, self.cutoff, self.plan.block
        with progress_bar(self.plan, self.options.progress) as show:
            while True:
                began = time.monotonic()
                latest, progress = self._run_segment(length)
                if not self.has_run and checks.is_traced(progress):
                    return None
                (running, _, nfev), now = np.asarray(progress.counts).tolist(), time.monotonic()
                if not self._adopt(latest, signals):
                    return Status.MAX_SECONDS
                show(progress)

                seconds, halted = self._segment_seconds, Status.RUNNING
                if cutoff.deadline is not None:
                    seconds = min(seconds, cutoff.deadline - time.monotonic())
                    halted = halted if seconds > 0 else Status.MAX_SECONDS
                if expected := self._expect(nfev):
                    seconds = min(seconds, cast(float, cutoff.seconds) / _ESTIMATES)
                if callback is None:
                    growth = min(seconds / max(now - began, 1e-6), 64)
                    length = min(max(self.plan.block, int(length * growth)), checks.MOST)
                elif self._is_called_off(callback):
                    halted = Status.CALLBACK
                is_due = self.checkpoint is not None and self.checkpoint.is_due

                status, saves, shortest, expected = self._agree(
                    signals, halted, is_due, -length, expected
                )
                if status or not running:
                    return Status(status)
                if saves:
                    self._save()
                if expected and abs(expected - int(self.plan.expected or 0)) > expected / 200:
                    self.plan = self.plan.replace(expected=np.int32(expected))
                    self._start_from(self.carry)
                length = -shortest

    @functools.cached_property
    def _segment_seconds(self) -> float:
        """On a CPU each segment maps its memory anew, which could leave no time for generations."""
        size = memory.count_bytes(self.latest) if placement.is_on_cpu() else 0
        return _SEGMENT_SECONDS * min(max(size / _STATE_BYTES, 1), _LONGEST)

    def _expect(self, nfev: int) -> int:
        """The evaluations by the end of a clock that is the only budget; else 0."""
        if self.plan.expected is None or (deadline := self.cutoff.deadline) is None:
            return 0
        now, is_first = time.monotonic(), self.started is None
        then, before = self.started = self.started or (now, nfev)
        if is_first or nfev == before:
            return int(self.plan.expected)
        more = (nfev - before) * max(deadline - now, 0) / max(now - then, 1e-6)
        return int(min(nfev + more, checks.MOST - 1))

    def _run_segment(self, length: int) -> tuple[PyTree, Progress]:
        return self.programs.advance(self.plan, self.latest, length, is_first=not self.has_run)

    def _adopt(self, latest: PyTree, signals: Signals) -> bool:
        """Take in a segment, if it is whole. The clock leaves out the compilation of the first."""
        self.cutoff.start()
        self.latest, self.is_saved, self.has_run = latest, False, True
        return True

    def _finish(self, halted: Status, signals: Signals) -> Result:
        """Save the search, and then take the last steps, which are not part of a checkpoint."""
        self._save_and_yield_to(signals)
        finishes = self.plan.finishes
        with show_status("compiling the last step", self.options.progress and bool(finishes)):
            result = self._conclude(self.plan, halted)
            if finishes:
                result.nfev.block_until_ready()
        return result

    def _check_not_stale(self, result: Result) -> Result:
        if self.checkpoint is None or not self.checkpoint.is_proven:
            kept = [] if self.checkpoint is None else self.checkpoint.kept
            recheck.check_answer(self.plan, self.options.earlier, result.state, self.calls, kept)
        return result

    def _conclude(self, plan: Plan, halted: Status) -> Result:
        return self.programs.conclude(plan, self.carry, halted)

    def _result_so_far(self, halted: Status) -> Result:
        return self._conclude(self.plan.replace(finishes=()), halted)

    def _is_called_off(self, callback: Callable[[Result], object]) -> bool:
        result, caller = self._result_so_far(Status.RUNNING), self.options.caller
        self.in_step = True
        with devices.fail_together(self.options.mesh, "the callback"), caller.enter():
            is_yes = _is_yes(callback(as_given(caller.usable(result))))
        self.in_step = False
        return is_yes

    def _agree(self, signals: Signals, *values: int) -> list[int]:
        """The greatest of each value over the processes. A signal to any of them stops all."""
        values = self.cutoff.is_interrupted, self.cutoff.is_terminated, *values
        pressed, terminated, *agreed = devices.max_over_processes(self.options.mesh, *values)
        if pressed or terminated:
            self.in_step, self.cutoff.is_terminated = True, bool(terminated)
            raise signals.error()
        return agreed

    def _has_work(self) -> bool:
        return self.has_run and (self.in_step or not devices.is_shared(self.options.mesh))

    def _attach_work(self, error: BaseException) -> BaseException:
        """The error that ends the run, with the work so far saved and attached."""
        if not self._has_work():
            return error
        result = as_given(self.options.caller.usable(self._result_so_far(Status.INTERRUPTED)))
        work: dict[str, object] = {"result": result}
        if self.calls is not None:
            calls = self.calls.evaluated or ()
            work["evaluated"] = [(task.ask.point(task.rows), value) for task, value in calls]
            self.is_saved = False
        note = ""
        try:
            self._save()
        except Exception as failure:  # it must not take the place of the error with the result
            _LOG.error(note := f"The checkpoint could not be saved: {failure!r}\n")
        with contextlib.suppress(AttributeError):  # an exception may be frozen
            for name, value in work.items():
                setattr(error, name, value)
            error.add_note(
                f"{note}The run so far is in this exception's attribute `result` (at a prompt: "
                f"sys.last_value.result):\n{result!r}"
            )
        return error

    def _save_and_yield_to(self, signals: Signals) -> None:
        signals.patient = True
        self._save()
        signals.patient = False
        if self.cutoff.is_signalled:
            raise signals.error()

    def _save(self) -> None:
        if self.checkpoint is not None and not self.is_saved:
            self.is_saved = self.in_step = True  # if it fails, it does in every process
            self.checkpoint.save(self.plan, self.carry, self.calls)
            self.in_step = False


@dataclasses.dataclass
class SteppedRunner(SegmentRunner):
    """A generation at a time, with the objective called from Python in between."""

    step: Stepping = dataclasses.field(init=False)

    @property
    def carry(self) -> Carry:
        return self.step.unpack(self.latest)[1]

    def _start_from(self, carry: Carry) -> None:
        self.step = self.programs.stepper(plan := self._as_compiled(self.plan), carry)
        self.latest = self.step.pack((plan, carry))


@dataclasses.dataclass
class ShortRunner(SteppedRunner):
    """With the objective compiled `apart`."""

    @functools.cached_property
    def _stand_in(self) -> apart.Apart:
        return apart.stand_in_for(self.plan)

    def _as_compiled(self, plan: Plan) -> Plan:
        return plan.replace(objective=self._stand_in, block=1)

    def run(self) -> Result:
        token = apart.EVALUATE.set(apart.compile_objective(self.plan))
        try:
            return super().run()
        finally:
            apart.EVALUATE.reset(token)

    def _run_segment(self, length: int) -> tuple[PyTree, Progress]:
        latest, progress = self.step(self.latest)
        for _ in range(0 if checks.is_traced(progress) else length - 1):
            earlier, (latest, progress) = progress, self.step(latest)
            if not np.asarray(earlier.counts)[0]:  # one step late, so that the device has work
                break
        return latest, progress

    def _conclude(self, plan: Plan, halted: Status) -> Result:
        if any(isinstance(last.finish, Polish) for last in plan.finishes):  # it takes derivatives
            return programs_for(plan).conclude(plan, self.carry, halted)
        return self.programs.conclude(self._as_compiled(plan), self.carry, halted)


@dataclasses.dataclass
class HostRunner(SteppedRunner):
    """A generation to a segment, with the calls of the objective made from this thread.

    Attributes:
        partial: After a generation that `max_seconds` has cut short. It is not saved.
    """

    calls: Calls  # type: ignore[misc]  # it is set before `run`
    partial: Carry | None = None

    def _start_from(self, carry: Carry) -> None:
        def first_generation() -> State:
            return self.step.unpack(self.step(self.latest)[0])[1].state

        super()._start_from(carry)
        if self.checkpoint is not None and not self.has_run:
            self.checkpoint.follow(self.calls, self.options.saved)
            self.checkpoint.check_journal(self.plan, self.calls, first_generation)

    def _run_segment(self, length: int) -> tuple[PyTree, Progress]:
        if self.calls.objective.workers and not self.has_run:
            self.calls.is_rehearsal = True  # compile while they start, so that none waits later
            self.step.unpack(self.step(self.latest)[0])
            self.calls.is_rehearsal = False
        return self.step(self.latest)

    def _adopt(self, latest: PyTree, signals: Signals) -> bool:
        calls, cutoff = self.calls, self.cutoff
        if calls.is_cut:
            self._agree(signals)
            self.partial, self.is_saved = self.step.unpack(latest)[1], False
            return False
        calls.settle()
        if not self.has_run and cutoff.deadline is not None and calls.ended_at is not None:
            cutoff.deadline += time.monotonic() - calls.ended_at
        return super()._adopt(latest, signals)

    def _finish(self, halted: Status, signals: Signals) -> Result:
        calls, objective = self.calls, self.plan.objective
        if self.partial is None:
            calls.is_guess = False  # if no call has shown a form, none will
            calls.settle()
        calls.is_cut, self.cutoff.is_for_each_ask = False, True
        result = super()._finish(halted, signals)
        if self.plan.finishes:
            self.is_saved = False  # their calls are kept
            self._save_and_yield_to(signals)
            if calls.is_cut and (objective.noisy or objective.dynamic):
                # Half an estimate is none, but its calls were made.
                counts = {name: getattr(result, name) for name in ("nfev", "njev", "failed")}
                return self._result_so_far(halted).replace(**counts)
        return result

    def _conclude(self, plan: Plan, halted: Status) -> Result:
        carry = self.carry
        if (partial := self.partial) is not None:  # what was not evaluated has ended no trial
            status = np.where(partial.status == Status.TARGET, partial.status, carry.status)
            carry = partial.replace(status=status)
        result = self.programs.conclude(plan, carry, halted)
        return result.replace(failure=Remark(self.calls.answers.failure, partial is not None))

    def _has_work(self) -> bool:
        return self.calls.has_begun  # a failure reaches all processes before it is raised


def _run_with_calls(runner: WholeRunner) -> Result:
    """With the workers started, the log open, and a stand-in for the objective in the plan."""
    options, plan, cutoff = runner.options, runner.plan, runner.cutoff
    objective, path = _count_limits(options, plan), options.checkpoint
    team = devices.Processes(options.mesh) if devices.is_shared(options.mesh) else None
    if team is not None and objective.cache:
        raise ValueError(
            "cache=True cannot be shared by the processes of a mesh. For many machines, make one "
            "run and give on_host an executor, such as Dask's."
        )
    if objective.log and path and objective.log.resolve() == path.resolve():
        raise ValueError(f"log and checkpoint must be two files; both are {objective.log}.")
    with contextlib.ExitStack() as stack:
        given = host.without_tracers(plan.arguments), options.host_mode, cutoff, plan.space.options
        calls = stack.enter_context(host.start_calls(objective, *given))
        is_finite = objective.cache and plan.algorithm.ends_with_the_space
        calls.team, calls.points = team, plan.space.count if is_finite else math.inf
        if isinstance(calls.runner, InThread) and (cutoff.seconds is not None or path):
            stack.enter_context(cutoff.enforce())
        if runner.checkpoint is not None:
            stack.callback(runner.checkpoint.journal.close)

        stand_in, form = stack.enter_context(host.stand_in_for(calls)), objective.form
        args = tuple(Static(None) if isinstance(arg, Static) else arg for arg in plan.args)
        if form is None and options.earlier is not None and not options.earlier.summed:
            form = _form_in(options.earlier, objective.limits)
        # No call may be spent on finding the form, so the run tries bare costs until one shows it.
        calls.is_guess = form is None and team is None
        while True:
            plan = plan.replace(objective=stand_in.replace(form=form), args=args)
            with contextlib.suppress(OtherForm):
                return runner.replace(plan=plan, calls=calls).run()
            form = calls.start_again()


def _count_limits(options: Options, plan: Plan) -> host.HostObjective:
    """The objective, with the number of its screen's inequalities at a point like any other."""
    if (objective := cast(host.HostObjective, plan.objective)).screen is None:
        return objective
    if checks.is_traced(plan.space):
        raise ValueError("screen needs bounds that are known. Leave it out, or use no vmap.")
    box = plan.space.box()
    x = box.start_low + box.width * np.random.default_rng(0).random(len(box.low))
    point = host.point_at(objective, plan.space, x)
    with options.host_mode.enter():
        return objective.replace(limits=len(as_limits(objective.screen(point))))


def _form_in(state: State, limits: int) -> Form:
    """That of `fun`, without the screen's so many inequalities."""
    outcome = state.best.outcome
    if limits and outcome.inequality is not None:
        own = outcome.inequality[..., limits:]
        outcome = outcome.replace(inequality=own if own.size else None)
    if outcome.objectives is not None:
        outcome = outcome.replace(cost=outcome.objectives, objectives=None)
    return Form.of(jax.tree.map(lambda a: np.empty(a.shape[state.asks.ndim :], a.dtype), outcome))


def _keep_on_host(arg: PyTree) -> PyTree:
    """An argument that `grad` traced has a value once it is detached, and so stays on the host."""
    if isinstance(arg, Static) or checks.is_traced(arg):
        return arg
    return Static(jax.tree.map(lambda a: np.array(a)[()], arg))


def _check_needs_no_host(options: Options) -> None:
    if options.is_watched or options.progress:
        raise ValueError(
            "max_seconds, progress, callback and checkpoint need the host, so they cannot be used "
            "under jit or vmap. Leave them out, or call minimize directly, with trials=n for a "
            "batch."
        )


def _check_parts(plan: Plan, example: Outcome) -> None:
    """Refuse a problem that the algorithm or a last step cannot take."""
    check_algorithm(plan.algorithm, plan.space, example)
    if plan.objective.summed:
        unsummed = plan.replace(objective=plan.objective.replace(summed=False))
        example = unsummed.example_outcome()
        for one in plan.algorithm.all_within():
            one.check_summable(example)
    for last in plan.finishes:
        last.finish.check(plan, last.evaluations)


def _is_yes(answer: PyTree) -> bool:
    """A function may return something by the way, as `file.write` does. That ends no run."""
    items = answer if isinstance(answer, list | tuple) else [answer]
    flags = [np.all(a) for a in items if getattr(a, "dtype", type(a)) in (bool, np.bool_)]
    if len(flags) < len(items) and jax.tree.leaves(answer):
        checks.warn(
            f"the callback returned a value of type {type(answer).__name__}, which is ignored. "
            "Return True to end the run, and None or False to continue."
        )
    return 0 < len(items) == sum(flags)
