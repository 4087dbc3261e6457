"""`network`: one network, read or generated."""

from typing import Unpack

import numpy as np

from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.values import Seed, checked_seed
from peerflow.networks.network import Network
from peerflow.networks.network_keys import NetworkKeys, NetworkLike
from peerflow.networks.recipes import recipe_of
from peerflow.progress.bars import with_progress_bars


@with_progress_bars()
def network(
    source: NetworkLike = None, *, population: int | None = None, seed: Seed | None = None, **keys: Unpack[NetworkKeys]
) -> Network:
    """Read or generate a network, to pass as `network=`. Its `to_networkx()` gives it as a graph.

    Args:
        source: A file (an edge list, an adjacency matrix, GraphML, GML, GEXF, Pajek, UCINET or Matrix Market), a
            networkx graph, an array, a sparse matrix, a DataFrame, "karate", or a generator:
            "random", "small-world", "scale-free", "blocks" or "degrees".
        population: For a generator that has no `people`, `sizes` or `degrees`.
        seed: A whole number or a NumPy generator, for a generated or `rewired` network.

    Keyword Args:
        reverse: Whether to turn each arc round. An arc a→b must mean that a influences b.
        directed: Whether the ties have a direction. By default, as the source shows.
        weight: The tie attribute that holds a tie's strength, or None.
        tie_codes: Weights for the source's codes, such as `{9: 0}`.
        format: "edges", "matrix", "nominations", "pajek", "ucinet", "matrix-market", "graphml", "gml" or "gexf". By
            default, as the file shows.
        header: Whether a list of ties begins with the names of its columns. By default, as the file shows.
        sheet: The sheet of a workbook. By default the first that holds a table.
        during: Two columns or tie attributes. A tie holds from the first until just before the second.
        time: Or one that lists the moments of contacts, after each of which a tie holds for the `duration`.
        duration: In the model's unit of time.
        waves: In place of a `source`, one for each time. Its ties hold until the next.
        people: A table: a file, `{"file": ..., "sheet": ...}`, a DataFrame or a mapping of columns.
            Its columns become node attributes.
        id: Its column of node labels. By default one called "id", or failing that the order of the rows.
        state: The column or attribute that gives each person's compartment.
        codes: The compartment for each of its values.
        group: The column or attribute that gives each person's group.
        group_codes: The group for each of its values. Or, if they are ages:
        ages: The youngest age in each group, by name.
        rewired: Whether to swap the ties at random, so that each person keeps only their degree.
        mean_degree: For a generator; 8 by default.
        sizes: The people in each group, by name.
        homophily: For "blocks", the share of ties that are sought in one's own group; 0.5 by default. Or:
        mixing: How many ties someone in each row's group has to each column's.
        degrees: For "degrees", each person's number of ties.
    """
    if source is None and "waves" not in keys:
        raise ModelError("give the source of a network, or its waves.")
    recipe = recipe_of(keys) if source is None else recipe_of(source, **keys)
    if recipe.name == "complete" or recipe.fresh:
        raise ModelError('this makes one network with ties. Pass "complete", or a table with fresh, as network=.')
    if recipe.base is None:
        recipe = recipe.for_groups((), np.array([values.whole("population", population, least=2)]))
    elif population is not None and population != len(recipe.base):
        raise ModelError(f"population is {population}, but the network has {len(recipe.base)} nodes. Leave it out.")
    return recipe.draw(checked_seed(seed))
