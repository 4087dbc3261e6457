"""The commands that describe a network, and that show a run on one."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

from peerflow.cli.destinations import check_all, keeping_inputs, save_all
from peerflow.cli.flags import DPI, MODEL, REQUIRED, command_of
from peerflow.cli.printing import print_table
from peerflow.cli.serving import serve
from peerflow.networks.building import network
from peerflow.progress.bars import showing_progress
from peerflow.report.saving import FOR_NETWORKS
from peerflow.report.tables.network_table import network_table
from peerflow.simulation.arguments.declarations import Flag, declarations_in, flags_in
from peerflow.simulation.arguments.options import RUN_OPTIONS, CommunityOptions

_of_ties = partial(Flag, panel="Ties")
_of_people = partial(Flag, panel="People")
_of_generators = partial(Flag, panel="Random ties")
_NETWORK_FLAGS = {
    "source": Flag("A network file, a TOML file of these options, karate, or a generator.", positional=True),
    "out": Flag("A .png, .svg, .pdf or .graphml file. Repeatable.", "texts", metavar="FILE"),
    "dpi": DPI,
    "reverse": _of_ties("Turn each arc round, as when a→b means that a named b.", bool),
    "directed": _of_ties("By default, as the file shows.", bool),
    "weight": _of_ties("The tie attribute that holds a tie's strength, or none.", "attribute"),
    "tie_codes": _of_ties("Weights for the file's codes.", "number_pairs", metavar="9=0,11=1"),
    "format": _of_ties("edges, matrix, nominations, pajek, ucinet, matrix-market, graphml, gml or gexf."),
    "header": _of_ties("Whether the first row names the columns.", bool),
    "sheet": _of_ties("The sheet of a workbook.", metavar="NAME"),
    "during": _of_ties("The columns of a tie's start and end. Give it twice.", "texts", metavar="COLUMN"),
    "time": _of_ties("Or the column of each contact's moment.", metavar="COLUMN"),
    "duration": _of_ties("For how long a tie holds after that.", float),
    "people": _of_people("A table with a row for each person.", metavar="FILE"),
    "id": _of_people("Its column of ids. By default id, or the order of rows.", metavar="COLUMN"),
    "state": _of_people("What gives each person's compartment.", metavar="COLUMN"),
    "codes": _of_people("The compartment for each of its values.", "text_pairs", metavar="1=S,2=U"),
    "group": _of_people("What gives each person's group.", metavar="COLUMN"),
    "group_codes": _of_people("The group for each of its values.", "text_pairs", metavar="1=teen,2=adult"),
    "ages": _of_people("Or the youngest age in each group.", "number_pairs", metavar="teen=12,adult=20"),
    "rewired": _of_generators("Swap the ties at random, and keep the degrees.", bool),
    "population": _of_generators("For a generator.", int),
    "mean_degree": _of_generators("8 by default.", float),
    "sizes": _of_generators("The people in each group.", "number_pairs", metavar="teen=300,adult=700"),
    "homophily": _of_generators("For blocks, from 0 to 1; 0.5 by default.", float),
    "degrees": _of_generators("For degrees, each person's.", "numbers", metavar="N,N,..."),
    "seed": _of_generators("Fixes the random numbers.", int),
}
_LAST_PORT = 65_535


def network_command() -> Any:
    return command_of(_describe, _NETWORK_FLAGS, {"source": REQUIRED})


def _describe(source: str, out: Sequence[str] = (), dpi: float | None = None, **keys: Any) -> None:
    check_all(out, FOR_NETWORKS, dpi)
    with keeping_inputs(out), showing_progress():
        found = network(source, **keys)
    print_table(source, "", network_table(found))
    save_all(found, out, dpi)
    if not out:
        print("To draw it, add --out network.png", file=sys.stderr)


def explore_command() -> Any:
    shared = flags_in(declarations_in(CommunityOptions))
    flags = {
        "model": MODEL,
        **shared,
        "population": Flag("For a generated network.", float, shown_default="200"),
        "network": Flag("A generator's name, karate, complete, or a file."),
        "end": Flag("The last time, which takes 100 steps.", float),
        "port": Flag("On this machine. With 0, any that is free.", int, limits=(0, _LAST_PORT)),
        "open": Flag("Whether to open a browser.", bool),
        "seed": flags_in(RUN_OPTIONS)["seed"],
    }
    defaults = {
        "model": REQUIRED,
        "network": "small-world",
        "weight": "weight",
        "end": 20.0,
        "port": 8765,
        "open": True,
    }
    return command_of(serve, flags, defaults)
