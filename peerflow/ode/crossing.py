"""Where, within a step, the ODE turns a trigger."""

from peerflow.kernels.agenda import Agenda, has_turned
from peerflow.kernels.compiler import inlined, subroutine
from peerflow.kernels.workers import copy
from peerflow.ode.dormand_prince import Stages, interpolate

LOOKS = 8
"""In each step, so that a condition that holds only briefly is seen."""
HALVINGS = 52


@inlined
def crossing(agenda: Agenda | None, stages: Stages, time: float, length: float) -> float:
    """Return the share of a step, not yet accepted, at which a trigger has just turned; or 0 if none does."""
    if agenda is None:
        return 0.0
    for look in range(1, LOOKS + 1 if agenda.watchful else 0):
        low, high = (look - 1) / LOOKS, look / LOOKS
        if _has_turned_by(agenda, stages, time, length, high):
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                low, high = (low, middle) if _has_turned_by(agenda, stages, time, length, middle) else (middle, high)
            return high
    return 0.0


@inlined
def cut_short(stages: Stages, length: float, share: float) -> None:
    """Make a step that is not yet accepted end at a share of its length."""
    interpolate(stages, length, share, stages.spare)
    copy(stages.spare, stages.end)


@subroutine
def _has_turned_by(agenda: Agenda, stages: Stages, time: float, length: float, share: float) -> bool:
    interpolate(stages, length, share, stages.spare)
    return has_turned(agenda, time + share * length, stages.spare)
