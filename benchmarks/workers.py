"""How busy the default keeps the workers of `on_host`, with calls that sleep for equal times.

Busy is the time in calls over that which the workers have: from the first call to the last, and
over the whole of `minimize`, with their start and the compilation.
"""

import argparse
import json
import tempfile
import time
from datetime import datetime
from pathlib import Path

from harness.markdown import print_header, print_row

import jaxde


def simulate(x, seconds, kind):
    time.sleep(seconds)
    cost = (x**2).sum()
    if kind.startswith("constrained"):
        return jaxde.Outcome(cost, inequality=1 - x[0])
    return (cost, ((x - 1) ** 2).sum()) if kind == "pareto" else cost


CASES = [
    ("minimize", 5, 400, None),
    ("minimize", 30, 8000, None),
    ("constrained", 5, 400, None),
    ("constrained, `outcome=`", 5, 400, jaxde.Outcome(0.0, inequality=0.0)),
    ("pareto", 5, 520, None),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--sleep", type=float, default=0.5, help="seconds for each call")
    parser.add_argument("--seconds", type=float, default=30, help="the most for each run")
    options = parser.parse_args()

    print_header("Run", "D", "Budget", "Calls", "Busy, first to last call", "Busy, whole run")
    for kind, dimension, budget, outcome in CASES:
        with tempfile.TemporaryDirectory() as folder:
            log, began = Path(folder) / "calls.jsonl", time.monotonic()
            (jaxde.pareto if kind == "pareto" else jaxde.minimize)(
                jaxde.on_host(simulate, workers=options.workers, log=log, outcome=outcome),
                [(-5, 5)] * dimension,
                args=(options.sleep, kind),
                max_evaluations=budget,
                max_seconds=options.seconds,
                checkpoint=Path(folder) / "run.npz",
            )
            whole = time.monotonic() - began
            calls = [json.loads(line) for line in log.read_text().splitlines()]
        ends = [datetime.fromisoformat(call["ended_at"]).timestamp() for call in calls]
        span = max(ends) - min(end - c["duration"] for end, c in zip(ends, calls, strict=True))
        each = sum(call["duration"] for call in calls) / options.workers
        print_row(kind, dimension, budget, len(calls), f"{each / span:.1%}", f"{each / whole:.1%}")


if __name__ == "__main__":
    main()
