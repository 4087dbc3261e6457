"""The operations across groups that generated code calls.

Each reads one pack for each group, from row `start` of `scratch` on, and writes its results to the rows that follow.
"""

from peerflow.kernels.compiler import inlined
from peerflow.kernels.packs import load, repeat, store
from peerflow.model.arrays import Floats


@inlined
def across_mix(scratch: Floats, start: int, groups: int, lanes: int, mixing: Floats) -> None:
    for group in range(groups):
        mixed = repeat(0.0, lanes)
        for other in range(groups):
            mixed = mixed + mixing[group * groups + other] * load(scratch, start + other, lanes)
        store(scratch, start + groups + group, mixed)


@inlined
def across_total(scratch: Floats, start: int, groups: int, lanes: int) -> None:
    total = repeat(0.0, lanes)
    for group in range(groups):
        total = total + load(scratch, start + group, lanes)
    for group in range(groups):
        store(scratch, start + groups + group, total)


@inlined
def across_pick(scratch: Floats, start: int, groups: int, lanes: int, picked: int) -> None:
    for group in range(groups):
        store(scratch, start + groups + group, load(scratch, start + picked, lanes))


@inlined
def across_next(scratch: Floats, start: int, groups: int, lanes: int) -> None:
    for group in range(groups - 1):
        store(scratch, start + groups + group, load(scratch, start + group + 1, lanes))
    store(scratch, start + 2 * groups - 1, repeat(0.0, lanes))
