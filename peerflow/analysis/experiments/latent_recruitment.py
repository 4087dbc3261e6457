"""Who recruited somebody who passed through a latent stage, as in S -> E -> U: whoever drew them into that stage."""

import numpy as np

from peerflow.model.arrays import Flags, Records
from peerflow.model.model import Model
from peerflow.model.sentinels import NOBODY, NOWHERE
from peerflow.model.users import using_slots


class LatentStages:
    """The ways into use, read off the transitions. Each array has a last entry for `NOWHERE`."""

    def __init__(self, model: Model) -> None:
        table = model._table
        self._groups = table.groups
        self._using = np.append(using_slots(model)[:: table.groups], False)
        living = np.append(table.living, False)
        self._abstaining = living & ~self._using
        leads_to = np.zeros((len(living), len(living)), bool)
        for transition in table.transitions:
            sources = [place.compartment for place in transition.sources - transition.targets]
            targets = [place.compartment for place in transition.targets - transition.sources]
            leads_to[np.ix_(sources or [NOWHERE], targets)] = True
        self._latent = self._abstaining & ~leads_to[~self._abstaining].any(axis=0)
        self._bypassed = np.array([self._reach_use(leads_to, avoided) for avoided in range(len(living))])

    def _reach_use(self, leads_to: Flags, avoided: int) -> Flags:
        """Tell for each compartment whether people can go from it into use, and never enter the `avoided` one."""
        passable = self._abstaining & (np.arange(len(leads_to)) != avoided)
        reaching = self._using
        for _ in leads_to:
            reaching = reaching | (passable & leads_to[:, reaching].any(axis=1))
        return reaching

    def credited(self, log: Records) -> Records:
        """Return one run's moves, where a move into use that nobody brought about has whoever began the way there.

        That is a user's influence on somebody who did not use. Anybody else's counts only if there was no other way
        into use, for it may be protection. It lapses if the person turns back, or enters a compartment to which
        users return or in which people are born.
        """
        sources = log["source"] // self._groups
        targets = log["target"] // self._groups
        draws_in = (log["by"] != NOBODY) & self._abstaining[sources] & self._abstaining[targets] & (sources != targets)
        draws_in &= self._using[log["by_slot"] // self._groups] | ~self._bypassed[targets, sources]
        if not draws_in.any():
            return log
        log = log.copy()
        beginnings: dict[int, int] = {}
        for entry in np.flatnonzero(np.isin(log["node"], log["node"][draws_in])).tolist():
            node = log["node"][entry]
            target = targets[entry]
            first = beginnings.pop(node, None)
            if first is not None and target == sources[first]:
                continue
            if draws_in[entry]:
                beginnings[node] = entry
            elif first is None:
                continue
            elif self._latent[target] or target == sources[entry]:
                beginnings[node] = first
            elif self._using[target] and log["by"][entry] == NOBODY:
                log["by"][entry] = log["by"][first]
                log["by_slot"][entry] = log["by_slot"][first]
        return log
