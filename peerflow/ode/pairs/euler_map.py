"""Some steps of Euler's method, as a map whose fixed points are the equilibria of the pair equations.

It damps their fast modes, which leaves little for a Krylov method to do (Tuckerman and Barkley 2000).
"""

import numpy as np

from peerflow.jit.compiler import large_kernel
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats
from peerflow.ode.pairs.pair_slopes import pair_slopes
from peerflow.ode.pairs.pair_system import PairSystem


class EulerMap:
    def __init__(self, system: PairSystem) -> None:
        self.system = system
        self._reference = by_reference(system)
        self._slope = np.zeros(system.size)

    def set_parameters(self, parameters: Floats) -> None:
        constants = self.system.rates.constants
        constants[len(constants) - parameters.size :] = parameters.ravel()

    def __call__(self, vector: Floats, length: float, steps: int) -> Floats:
        moved = vector.copy()
        _step(self._reference, moved, self._slope, length, steps)
        return moved

    def safe_length(self, vector: Floats) -> float:
        """Return a step in which no tie near this vector can lose all of its chance of a state."""
        self(vector, 0.0, 1)
        nodes = self.system.nodes
        work = self.system.work
        heaviest = np.zeros(len(work.own))
        np.maximum.at(heaviest, self.system.ties.ends.ravel(), self.system.ties.weights)
        sources = np.hstack([nodes.channels["source"], nodes.links["source"]])
        reach = abs(work.influences).max(axis=(2, 3), initial=0)
        rates = abs(work.own[:-1])
        rates[:, nodes.channels.shape[1] :] *= heaviest[:-1, None] * reach[nodes.kinds]
        of_states = ((rates * (sources == state)[nodes.kinds]).sum(axis=1) for state in range(nodes.slots.shape[1]))
        return 1 / (2 * max(own.max() for own in of_states) or 1.0)


@large_kernel("the equilibria of a network")
def _step(system: PairSystem, vector: Floats, slope: Floats, length: float, steps: int) -> None:
    for _ in range(steps):
        pair_slopes(system, vector, slope)
        for entry in range(len(vector)):
            vector[entry] += length * slope[entry]
