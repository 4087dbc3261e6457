"""Models with axes and movement, and their answers by methods that owe nothing to peerflow."""

import numpy as np
from scipy import sparse

import peerflow as pf

SIS = {"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: U"}


def two_towns(**keys):
    """At time 3, the master equation gives 0.31770927 for the chance that use has died out."""
    town = {"names": ["north", "south"], "contact_matrix": [[0.9, 0.1], [0.3, 0.7]], "movement": [[0, 0.1], [0.2, 0]]}
    own = {
        "using": ["U"],
        "groups": {"town": town},
        "compartments": {"S": [4, 2], "U": [2, 1]},
        "parameters": {"beta": 2},
        "transitions": SIS,
    }
    return pf.Model(**(own | keys))


def age_by_town(movement=None, **keys):
    town = {"names": ["north", "south"], "contact_matrix": [[0.9, 0.1], [0.2, 0.8]]}
    own = {
        "using": ["U"],
        "groups": {
            "age": {"names": ["teen", "adult"], "influence": [[2, 0.5], [1, 1]]},
            "town": town if movement is None else town | {"movement": movement},
        },
        "compartments": {"S": [[90, 50], [200, 150]], "U": [[10, 0], [0, 0]]},
        "parameters": {"beta": {"teen": 3, "adult": 1}},
        "transitions": SIS | {f"age_{name}": f"{name}[teen] -> {name}[adult]: 0.1 * {name}" for name in "SU"},
    }
    return pf.Model(**(own | keys))


def ring_matrix(towns, home, beside):
    own = np.arange(towns)
    columns = np.concatenate([own, (own + 1) % towns, (own - 1) % towns])
    return sparse.csr_array((np.repeat([home, beside, beside], towns), (np.tile(own, 3), columns)), (towns, towns))


def roads(towns, value):
    """Return the matrix with an entry from every other town to the first."""
    villages = np.arange(1, towns)
    return sparse.csr_array((np.full(towns - 1, float(value)), (villages, 0 * villages)), (towns, towns))


def ring(towns, moving=0.0, **keys):
    """SIS in towns of 200, each influenced by its two neighbours."""
    town = {"names": [f"t{index}" for index in range(towns)], "influence": ring_matrix(towns, 0.9, 0.05)}
    own = {
        "using": ["U"],
        "groups": {"town": town | ({"movement": ring_matrix(towns, 0, moving)} if moving else {})},
        "compartments": {"S": 140, "U": 60},
        "parameters": {"beta": 0.15, "gamma": 0.1},
        "transitions": {"start": "S -> U: beta * S * contacts(U) / 200", "stop": "U -> S: gamma * U"},
    }
    return pf.Model(**(own | keys))


def links_of(shape, towns):
    """Return a symmetric matrix of 0 and 1, for a "ring", a "star", a "tree", a "map" or a "random" graph."""
    own = np.arange(towns)
    rng = np.random.default_rng(1)
    around = (own + 1) % towns
    ends = {
        "ring": (own, around),
        "star": (own[1:], 0 * own[1:]),
        "tree": (own[1:], (rng.random(towns - 1) * own[1:]).astype(int)),
        "map": (np.tile(own, 2), np.append(around, (own + int(towns**0.5)) % towns)),
        "random": (np.tile(own, 2), np.append(around, (own + rng.integers(1, towns, towns)) % towns)),
    }[shape]
    arcs = sparse.csr_array((np.ones(len(ends[0])), ends), (towns, towns))
    return ((arcs + arcs.T) > 0).astype(float)


def coupled(shape, towns, moving=0.0, **keys):
    """SIS in towns of several sizes, which have a tenth of their contacts with their neighbours."""
    links = links_of(shape, towns)
    shares = sparse.diags_array(1 / links.sum(axis=1)) @ links
    contacts = 0.9 * sparse.eye_array(towns) + 0.1 * shares
    town = {"names": [f"t{index}" for index in range(towns)], "contact_matrix": contacts}
    own = {
        "using": ["U"],
        "groups": {"town": town | ({"movement": moving * shares} if moving else {})},
        "compartments": {"S": np.random.default_rng(2).integers(50, 500, towns), "U": 10},
        "parameters": {"beta": 2},
        "transitions": SIS,
    }
    return pf.Model(**(own | keys))
