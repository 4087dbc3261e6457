"""Where Mesa 3.5 would go its own way: the clock of its events, and the seeds of its batches."""

import dataclasses
import inspect
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, TypedDict, Unpack

import mesa

from peerflow.model.errors import ModelError


def tidy(time: float) -> float:
    """Return a time without its rounding error, so that three steps of 0.3 end at 0.9."""
    return float(f"{time:.15g}")


class _Ranking(TypedDict, total=False):
    priority: int
    """One of Mesa's `Priority`."""


class OnOwnClock(mesa.Model):
    """A model whose scheduled events are at times on its `clock`, and not at numbers of steps."""

    step_length: float

    @property
    @abstractmethod
    def clock(self) -> float:
        """The model's time."""

    @abstractmethod
    def _reach(self, share: float) -> None:
        """Go on to a share of the way through the present step."""

    def schedule_event(
        self,
        function: Callable[[], object],
        *,
        at: float | None = None,
        after: float | None = None,
        **more: Unpack[_Ranking],
    ) -> Any:
        """Call a function `at` a time on the model's `clock`, or `after` so much of it. This needs Mesa 3.5."""
        schedule = self._of_mesa("schedule_event")
        if (at is None) == (after is None):
            raise ModelError("give either at or after.")
        step = self._step_at(self.clock + (after or 0) if at is None else at)
        schedule(self._catch_up_with_mesa, at=step, **more)
        return schedule(function, at=step, **more)

    def schedule_recurring(
        self, function: Callable[[], object], schedule: Any, *more: int, **named: Unpack[_Ranking]
    ) -> Any:
        """Call a function again and again. The times in the `schedule` are on the model's `clock`."""
        start = self._of_mesa("schedule_recurring")
        if callable(schedule.interval):
            interval = partial(_interval_in_steps, schedule.interval)
        else:
            interval = schedule.interval / self.step_length
        in_steps = dataclasses.replace(
            schedule,
            interval=interval,
            start=None if schedule.start is None else self._step_at(schedule.start),
            end=None if schedule.end is None else self._step_at(schedule.end),
        )
        when_caught_up = partial(self._call_when_caught_up, function)  # A closure would not follow a copy.
        generator = start(when_caught_up, in_steps, *more, **named)
        generator.kept_alive = when_caught_up  # Mesa holds a function only weakly.
        return generator

    def _of_mesa(self, name: str) -> Callable[..., Any]:
        if not hasattr(mesa.Model, name):
            raise ModelError(f"{name} needs Mesa 3.5 or newer, and this is {mesa.__version__}.")
        return getattr(super(), name)

    def _step_at(self, time: float) -> float:
        if time < self.clock:
            raise ModelError(f"the time {time:g} has passed: the clock is at {self.clock:g}.")
        return max(tidy(self.time + (time - self.clock) / self.step_length), self.time)

    def _catch_up_with_mesa(self) -> None:
        self._reach(self.time - self.steps)

    def _call_when_caught_up(self, function: Callable[[], object]) -> None:
        self._catch_up_with_mesa()
        function()


def _interval_in_steps(interval: Callable[[OnOwnClock], float], model: OnOwnClock) -> float:
    return interval(model) / model.step_length


class SignatureForBatches:
    """Mesa's `batch_run` writes over the argument `seed` if a class has one, and else over `rng`.

    So a batch that gives its own seeds is shown a signature without that argument.
    """

    def __get__(self, _: object, owner: type) -> inspect.Signature:
        signature = inspect.signature(owner.__init__)  # type: ignore[misc]
        frame = inspect.currentframe()
        while frame and frame.f_code is not inspect.unwrap(mesa.batch_run).__code__:
            frame = frame.f_back
        hidden = "seed" if frame and "seed" in frame.f_locals["parameters"] else ""
        kept = [parameter for name, parameter in signature.parameters.items() if name != hidden]
        return signature.replace(parameters=kept[1:])
