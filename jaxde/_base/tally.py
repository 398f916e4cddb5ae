"""What became of the candidates of an objective on the host, and a trial's count of that."""

import enum
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxde._base.pytree import Record
from jaxde._base.types import Int, NDArray

IDLE_MOST = 5_000  # asks in a row without a call, after which a trial gives up


class Fate(enum.IntEnum):
    """Those from RETURNED to CRASH count as calls, even if another trial has made them."""

    SKIPPED = 0  # not wanted, or the run was cut off first
    RETURNED = 1
    EXCEPTION = 2
    TIMEOUT = 3
    CRASH = 4
    SCREENED = 5
    REPEATED = 6


FAILURES = Fate.EXCEPTION, Fate.TIMEOUT, Fate.CRASH


class CallTally(Record):
    """The counts of one trial."""

    number: Array  # with the seed, which trial it is
    seed: Array
    failures: Array  # the calls for each of `FAILURES`
    spared: Array  # the candidates that were wanted and cost no call
    idle: Array  # the asks in a row that learned no new cost
    repeats: Array  # the candidates in a row that the trial had seen before
    is_exhausted: Array  # whether it has seen every point of the space

    @classmethod
    def blank(cls, number: Int, seed: Array) -> Self:
        zero, failures = jnp.int32(0), jnp.zeros(len(FAILURES), jnp.int32)
        return cls(jnp.int32(number), seed, failures, zero, zero, zero, jnp.bool_(False))

    def include(self, wanted: Array, fates: NDArray, is_exhausted: Array) -> Self:
        """After an ask."""
        counts = (fates[:, None] == jnp.arange(len(Fate))[None]).sum(axis=0, dtype=jnp.int32)
        calls = counts[Fate.RETURNED : Fate.CRASH + 1].sum(dtype=jnp.int32)
        repeats = self.repeats + counts[Fate.REPEATED]
        return self.replace(
            failures=self.failures + counts[Fate.EXCEPTION : Fate.CRASH + 1],
            spared=self.spared + wanted.sum(dtype=jnp.int32) - calls,
            idle=jnp.where(calls > 0, 0, self.idle + 1),
            repeats=jnp.where(calls + counts[Fate.SCREENED] > 0, 0, repeats),
            is_exhausted=self.is_exhausted | is_exhausted,
        )


def count_spared(before: CallTally | None, after: CallTally | None) -> Int:
    """What has to come off `nfev`, which counts calls."""
    return 0 if before is None or after is None else after.spared - before.spared
