"""The master equation of people and ties together, for a few people. It is written from the manual, with no engine.

A state is each node's compartment, or None if it is vacant; and a set of ties (source, target, layer, weight).
"""

import re

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply, spsolve


class TieOracle:
    def __init__(self, model, graph, exposure):
        self.model = model
        self.exposure = exposure
        self.directed = graph.is_directed()
        edges = graph.edges(data=True)
        self.given = frozenset(self.tie(a, b, data.get("layer"), data.get("weight", 1)) for a, b, data in edges)
        pairs = {tie[:2] for tie in self.given}
        self.new_weight = sum(tie[3] for tie in self.given) / len(pairs)
        self.states = [(tuple(graph.nodes[node]["state"] for node in range(len(graph))), self.given)]
        numbers = {self.states[0]: 0}
        entries = []
        for number, state in enumerate(self.states):
            for after, rate in (*self.transitions(*state), *self.rules(*state)):
                if rate and after not in numbers:
                    numbers[after] = len(self.states)
                    self.states.append(after)
                entries += [(rate, numbers[after], number), (-rate, number, number)] if rate else []
        rates, rows, columns = zip(*entries, strict=True)
        self.generator = csr_array((rates, (rows, columns)), shape=(len(self.states),) * 2, dtype=float)
        self.users = np.array([people.count("U") for people, _ in self.states])

    def tie(self, source, target, layer, weight):
        return (*((source, target) if self.directed else sorted((source, target))), layer, weight)

    def arcs(self, people, ties, layer=None):
        """Return those between the living, each with its tie."""
        ways = [(tie[0], tie[1], tie) for tie in ties] + [(tie[1], tie[0], tie) for tie in ties if not self.directed]
        return [(a, b, tie) for a, b, tie in ways if people[a] and people[b] and layer in (None, tie[2])]

    def contacts(self, people, ties, node, state, layer=None):
        own = [(source, tie[3]) for source, target, tie in self.arcs(people, ties, layer) if target == node]
        felt = sum(weight for source, weight in own if people[source] == state)
        if not felt or self.exposure == "per-tie":
            return felt
        alive = sum(map(bool, people))
        if self.exposure == "share":
            return (alive - 1) * felt / sum(weight for _, weight in own) / len(people)
        given, now = (sum(tie[3] for *_, tie in self.arcs(people, own, layer)) for own in (self.given, ties))
        return (alive - 1) * felt / ((given or now) / alive) / len(people)

    def transitions(self, people, ties):
        for text in self.model.transitions.values():
            source, target, rate = re.fullmatch(r"(\w+) -> (\w*) ?: (.*)", text).groups()
            for node in (node for node, state in enumerate(people) if state == source):
                names = {**self.model.parameters, **{name: name for name in self.model.layers}, source: 1}
                names["contacts"] = lambda *of, node=node: self.contacts(people, ties, node, *of)
                hazard = eval(rate.replace("contacts(U", "contacts('U'").replace("^", "**"), names)
                yield ((*people[:node], target or None, *people[node + 1 :]), ties), hazard

    def rules(self, people, ties):
        for rule in self.model.ties.values():
            rate = eval(str(rule.rate), dict(self.model.parameters))
            layer = rule.layer or None
            acts = [(node, None, 1) for node, state in enumerate(people) if state and state in rule.person]
            if rule.drop:
                first, second = rule.drop
                fits = [
                    (b, tie)
                    for a, b, tie in self.arcs(people, ties, layer)
                    if people[b] in first and people[a] in second
                ]
                acts = [(node, tie, 1 / sum(other == tie for _, other in fits)) for node, tie in fits]
            for node, old, share in acts:
                known = {node, *(a for a, b, _ in self.arcs(people, ties, layer) if b == node)}
                strangers = [
                    other for other, state in enumerate(people) if state and state in rule.add and other not in known
                ]
                if not rule.add:
                    yield (people, ties - {old}), rate * share
                for other in strangers:
                    new = self.tie(other, node, *(old[2:] if old else (layer, self.new_weight)))
                    yield (people, ties - {old} | {new}), rate * share / len(strangers)

    def means(self, time):
        """Return those of the users and of the ties."""
        chances = expm_multiply(self.generator * time, np.eye(1, len(self.states))[0])
        ties = [len({tie for *_, tie in self.arcs(*state)}) for state in self.states]
        return chances @ self.users, chances @ ties

    def mean_time(self):
        using = np.flatnonzero(self.users)
        return spsolve(-self.generator[using][:, using].T.tocsc(), np.ones(len(using)))[0]
