"""Agents on a network, as the method "pair" takes them."""

from typing import TYPE_CHECKING

import numpy as np

from peerflow.model.errors import ModelError
from peerflow.networks.network import Network
from peerflow.ode.pairs.node_states import TiedPeople
from peerflow.ode.pairs.pair_solutions import solve_pairs
from peerflow.runtime.batch import Microstates
from peerflow.runtime.output import Output
from peerflow.simulation.ensemble import Work

if TYPE_CHECKING:
    from peerflow.abm.people.population import AgentPopulation

_MOST_ALL_TIED = 1_000


def run_pairs(work: Work, output: Output) -> Microstates | None:
    batch = work.batch
    before = work.microstates
    usual = [tied_people(agents) for agents in work.agents]
    runs_per_setup = batch.data.repeats * len(batch.data.parameters)
    has_own_starts = before is None and batch.has_own_starts

    def people_of(run: int) -> TiedPeople:
        index = run // runs_per_setup
        return tied_people(work.agents[index].for_run(batch.start_of(run))) if has_own_starts else usual[index]

    starts = before.rows if before and len(before.rows) else None
    ends = solve_pairs(people_of, batch, output, work.threads, work.options["rtol"], starts, keep_ends=bool(before))
    return before and Microstates(ends, None)


def tied_people(agents: "AgentPopulation") -> TiedPeople:
    if agents.redraw:
        raise ModelError('"pair" follows the ties of one network. Leave out fresh.')
    if agents.has_changeable_ties:
        what = "ties that change" if agents.ties_change else "layers"
        raise ModelError(f'"pair" follows one fixed set of ties, and cannot take {what}. Use "abm".')
    placement = agents.placement
    sizes = np.diff(placement.ends, prepend=0)
    in_order = np.repeat(np.arange(len(sizes)), sizes)
    shares = np.zeros((len(sizes), agents.setup.table.slots))
    np.add.at(shares, (in_order, placement.slots), 1)
    pools = np.empty_like(in_order)
    pools[placement.nodes] = in_order
    network = agents.network or _complete(len(pools))
    shares /= np.maximum(sizes, 1)[:, None]
    return TiedPeople(network, agents.exposure, pools, shares, agents.personal, agents.traits)


def _complete(people: int) -> Network:
    if people > _MOST_ALL_TIED:
        raise ModelError(
            f'"pair" would follow a tie between each two of {people:,} people. Give a network; or where all know each '
            'other, use "ode".'
        )
    return Network.of_ties(range(people), False, np.column_stack(np.triu_indices(people, 1)), None, {})
