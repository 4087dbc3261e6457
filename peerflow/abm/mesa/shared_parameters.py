"""A community's parameters, as a mapping that can be written to."""

from collections.abc import Iterator, Mapping

import numpy as np

from peerflow.abm.stepping import SteppedRun
from peerflow.model import values
from peerflow.model.errors import about
from peerflow.model.expressions.syntax import split_group
from peerflow.model.labels import group_index, with_groups_merged
from peerflow.model.model import Model
from peerflow.model.values import PerGroup


class SharedParameters(Mapping[str, PerGroup]):
    def __init__(self, model: Model, run: SteppedRun) -> None:
        self._model = model
        self._run = run
        self._rows = {name: row for row, name in enumerate(model.parameters)}

    def __getitem__(self, name: str) -> PerGroup:
        name, group = split_group(name)
        own = self._run.parameters[self._rows[name]]
        if group is not None:
            return float(own[group_index(group, self._model.groups)])
        return tuple(own.tolist()) if np.ptp(own) else float(own[0])

    def __setitem__(self, name: str, value: object) -> None:
        ((name, value),) = with_groups_merged({name: value}, self, self._model.groups).items()
        row = self._rows[values.choice("parameter", name, self._rows)]
        with about(f'parameter "{name}"'):
            self._run.set_shared(row, np.array(values.per_group(value, self._model.groups)))

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return repr(dict(self))
