"""The exact distribution of a model on a tiny network, worked out from the manual's definitions.

This shares no code with peerflow. It reads rates as Python, and takes transitions that move one person.
A state is each node's (compartment, group), or None if the node is vacant; the removed counts; and the arcs.
"""

import itertools
import math
import re
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply

from tests.support import has_distribution, states_of

FUNCTIONS = {"max": np.maximum, "min": np.minimum, "where": np.where, "total": np.sum, "sqrt": np.sqrt, "exp": np.exp}


class MasterEquation:
    def __init__(self, model, graph, exposure, personal=()):
        """Each `personal` parameter comes from the node attribute of its name. A new node has the mean."""
        self.own = {name: [value for _, value in graph.nodes(data=name)] for name in personal}
        self.model = model
        self.exposure = exposure
        self.directed = graph.is_directed()
        self.groups = list(model.groups) or [None]
        self.matrix = model.influence or model.contact_matrix or np.ones((len(self.groups),) * 2)
        self.scale = len(graph) / model.size
        number = {node: index for index, node in enumerate(graph)}
        arcs = tuple(
            sorted((number[a], number[b], w) for a, b, w in graph.to_directed().edges(data="weight", default=1))
        )
        self.new_ties = len(arcs) / len(graph) / (1 if self.directed else 2)
        self.new_weight = np.mean([weight for *_, weight in arcs])
        people = tuple((data["state"], self.groups.index(data.get("group"))) for data in graph.nodes.values())
        self.start = people, (), arcs
        self.definitions = {name: _compiled(text) for name, text in model.definitions.items()}
        self.transitions = []
        for text in model.transitions.values():
            source, target, rate = re.fullmatch(r"\s*(\S*)\s*->\s*(\S*)\s*:(.*)", text).groups()
            self.transitions.append((source, target, _compiled(rate)))

    def matches(self, result):
        """Tell whether the last counts of an ensemble have the exact joint distribution."""
        chances = self.distribution(float(result["time"][-1]))
        seen = pd.DataFrame(states_of(result, self.model)[:, -1]).value_counts().to_dict()
        outcomes = list(chances.keys() | seen.keys())
        return has_distribution([seen.get(each, 0) for each in outcomes], [chances.get(each, 0) for each in outcomes])

    def generator(self):
        """Return the states, the start first, and the matrix that takes their chances to their rates of change."""
        states = [self.start]
        numbers = {self.start: 0}
        entries = []
        for here, state in enumerate(states):
            for after, rate in self._events(*state):
                if rate > 0:
                    if after not in numbers:
                        numbers[after] = len(states)
                        states.append(after)
                    entries += [(rate, numbers[after], here), (-rate, here, here)]
        rates, rows, columns = zip(*entries, strict=True)
        return states, csr_array((rates, (rows, columns)), shape=(len(states),) * 2)

    def distribution(self, time):
        states, generator = self.generator()
        chances = defaultdict(float)
        for (people, removed, _), chance in zip(
            states, expm_multiply(generator * time, np.eye(1, len(states))[0]), strict=True
        ):
            chances[tuple(int(count) for each in self._counts(people + removed).values() for count in each)] += chance
        return chances

    def _counts(self, people):
        counts = Counter(people)
        return {
            name: np.array([counts[name, group] for group in range(len(self.groups))])
            for name in self.model.compartments
        }

    def _events(self, people, removed, arcs):
        counts = self._counts(people + removed)
        for node, person in enumerate(people):
            if person is None:
                continue
            names = self._names(counts, lambda text, node=node: self._contacts(text, node, people, arcs))
            names |= {name: each[node] if node < len(each) else np.mean(each) for name, each in self.own.items()}
            for source, target, rate in self.transitions:
                if source == person[0]:
                    hazard = np.broadcast_to(eval(rate, names), len(self.groups))[person[1]] / names[source][person[1]]
                    after = self._place(target, person[1])
                    gone = after is not None and after[0] in self.model.removed
                    moved = (*people[:node], None if gone else after, *people[node + 1 :])
                    yield (moved, tuple(sorted([*removed, after])) if gone else removed, arcs), hazard
        for source, target, rate in self.transitions:
            if not source:
                flow = self.scale * np.ravel(eval(rate, self._names(counts, lambda _: np.nan)))[0]
                for (grown, ties), chance in self._births(people, arcs, self._place(target, 0)) if flow else ():
                    yield (grown, removed, ties), flow * chance

    def _place(self, target, group):
        name, _, where = target.rstrip("]").partition("[")
        group = group + 1 if where == "next" else self.groups.index(where) if where else group
        return (name, group) if name and group < len(self.groups) else None

    def _births(self, people, arcs, newborn):
        vacant = [node for node, person in enumerate(people) if person is None]
        for node in vacant:
            yield ((*people[:node], newborn, *people[node + 1 :]), arcs), 1 / len(vacant)
        fewest = math.floor(self.new_ties)
        new = len(people)
        for count, chance in (
            () if vacant else ((fewest, 1 + fewest - self.new_ties), (fewest + 1, self.new_ties - fewest))
        ):
            options = [
                [
                    (*(new, other)[::way], self.new_weight)
                    for other, each in zip(others, ways, strict=True)
                    for way in each
                ]
                for others in itertools.combinations(range(new), count)
                for ways in itertools.product([(1,), (-1,)] if self.directed else [(1, -1)], repeat=count)
            ]
            for added in options:
                yield ((*people, newborn), tuple(sorted([*arcs, *added]))), chance / len(options)

    def _parameters(self):
        return {name: np.array(value) for name, value in self.model.parameters.items()}

    def _names(self, counts, contacts):
        names = FUNCTIONS | self._parameters() | {name: index for index, name in enumerate(self.model.groups)}
        names |= {name: count / self.scale for name, count in counts.items()} | {"contacts": contacts}
        for name, definition in self.definitions.items():
            names[name] = eval(definition, names)
        return names

    def _contacts(self, text, node, people, arcs):
        living = [person for person in people if person is not None]
        arcs = [(a, b, weight) for a, b, weight in arcs if people[a] is not None and people[b] is not None]
        own = [(people[a], weight) for a, b, weight in arcs if b == node]
        felt = 0.0
        for (name, group), weight in own:
            member = eval(text, self._parameters() | {each: float(each == name) for each in self.model.compartments})
            part = np.broadcast_to(member, len(self.groups))[group] * self.matrix[people[node][1]][group]
            if self.exposure != "per-tie":
                part /= sum(each[1] == group for each in living) if self.model.contact_matrix else self.scale
            felt += weight * part
        if not own or self.exposure == "per-tie":
            return felt
        if self.exposure == "share":
            return (len(living) - 1) * felt / sum(weight for _, weight in own)
        return (len(living) - 1) * felt / (sum(weight for *_, weight in arcs) / len(living))


def _compiled(text):
    return compile(re.sub(r"contacts\(([^()]*)\)", r'contacts("\1")', text.replace("^", "**")).strip(), "rate", "eval")
