"""The work of a compiled GPU program, read from what XLA writes about it."""

import dataclasses
import math
import re
from collections import Counter
from pathlib import Path

NO_WORK = {"after-all", "bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
READS_A_PART = {"dynamic-slice", "gather", "slice"}
WRITES_A_PART = {"dynamic-update-slice": 1, "scatter": -1}  # with the operand that is written
PHASE = re.compile(r'/(strategy|evolution|sweep)/cond"')  # all those of `Auto` count as running
NAMES = re.compile(r"%([\w.-]+)")


@dataclasses.dataclass
class Instruction:
    name: str
    kind: str
    size: int  # of its result, in bytes
    operands: list[str]
    attributes: str

    def callees(self, attribute: str) -> list[str]:
        found = re.search(rf"\b{attribute}=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return NAMES.findall(found[1]) if found else []

    @property
    def passes(self) -> int | None:
        """Those of a loop, if the compiler knows them."""
        found = re.search(r"known_trip_count\W+n\W+(\d+)", self.attributes)
        return int(found[1]) if found else None


class Program:
    """Optimized HLO, with the folder that `xla_dump_to` named."""

    def __init__(self, text: str, dump: Path):
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if heading := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
                body = self.computations["ENTRY" if heading[1] else heading[2]] = {}
            elif parts := re.match(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\((.*?)\)(.*)", line):
                name, shape, kind, operands, rest = parts.groups()
                body[name] = Instruction(name, kind, _size(shape), NAMES.findall(operands), rest)
        self.in_graphs = _in_cuda_graphs(dump)

    def main_loop(self) -> Instruction:
        loops = [one for one in self.computations["ENTRY"].values() if one.kind == "while"]
        return max(loops, key=lambda loop: self.work(*loop.callees("body"))["kernels"])

    def work(self, computation: str) -> Counter:
        """Of one pass. A loop of unknown length counts once, and a rare branch as not taken."""
        total, body = Counter(), self.computations[computation]
        for one in body.values():
            if one.kind == "while":
                each = self.work(*one.callees("body"))
                if one.passes is None:  # or else the host counts, and the test is never run
                    each += self.work(*one.callees("condition"))
                total += {name: number * (one.passes or 1) for name, number in each.items()}
                total["waits"] += one.passes is None and one.name not in self.in_graphs
            elif one.kind == "conditional":
                branches = one.callees("branch_computations")
                branches += one.callees("false_computation") + one.callees("true_computation")
                total += self.work(branches[bool(PHASE.search(one.attributes))])
                total["waits"] += one.name not in self.in_graphs
            elif one.kind not in NO_WORK:
                total.update(kernels=1, bytes=self._bytes_moved(one, body))
        return total

    def _bytes_moved(self, kernel: Instruction, around: dict[str, Instruction]) -> int:
        """If each operand is read once and each result written once."""
        if kernel.kind != "fusion":
            return kernel.size + sum(around[name].size for name in kernel.operands)
        fused = self.computations[kernel.callees("calls")[0]]
        *_, root = fused.values()
        moved = kernel.size + sum(_read(p, fused) for p in fused.values() if p.kind == "parameter")
        if root.kind in WRITES_A_PART:
            written = fused[root.operands[WRITES_A_PART[root.kind]]].size
            moved -= 2 * max(kernel.size - written, 0)
        return moved


def _read(array: Instruction, fused: dict[str, Instruction]) -> int:
    amounts = []
    for user in (one for one in fused.values() if array.name in one.operands):
        if user.kind == "bitcast":
            amounts.append(_read(user, fused))
        else:
            is_part = user.kind in READS_A_PART and user.operands[0] == array.name
            amounts.append(user.size if is_part else array.size)
    return min(sum(amounts) or array.size, array.size)


def _size(shape: str) -> int:
    arrays = re.findall(r"(pred|[a-z]+\d+)\[([\d,]*)\]", shape)
    return sum(
        (1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8)
        * math.prod(map(int, filter(None, lengths.split(","))))
        for kind, lengths in arrays
    )


def _in_cuda_graphs(dump: Path) -> set[str]:
    """The instructions that the device runs with no word from the host."""
    [metadata], [sequence] = dump.glob("*thunk_metadata.txt"), dump.glob("*after_thunk_passes.txt")
    pairs = re.findall(r'annotation: "(.*)"\s+thunk_id: (\d+)', metadata.read_text())
    names, inside, graph_indent = {int(number): name for name, number in pairs}, set(), math.inf
    for indent, number, kind in re.findall(r"^( *)(\d+): (\w+)", sequence.read_text(), re.M):
        if len(indent) > graph_indent:
            inside.add(names.get(int(number)))
        else:
            graph_indent = len(indent) if kind == "kCommandBuffer" else math.inf
    return inside
