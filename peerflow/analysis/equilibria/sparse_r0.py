"""R0 of a large model, from F and V as sparse matrices. The next-generation matrix itself is never formed."""

import math
from typing import Any

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError, warn
from peerflow.model.setup import Setup
from peerflow.model.structure.users import transitions_at, using_slots
from peerflow.numerics.perron_root import perron_root
from peerflow.numerics.reachability import reached_from
from peerflow.ode.sparse_jacobian import sparse_jacobian, sparse_stoichiometry

_ROUNDING = 1e-12
_TOLD_WIDTH = 1e-6
"""Of the bounds on R0, as a share of it."""


class NotMonotone(ModelError):
    """Near the drug-free equilibrium, more users of one kind mean fewer of another."""


def sparse_r0(setup: Setup, state: Floats) -> float:
    """Return R0 at a drug-free equilibrium. The unknowns are the carriers, and any sums over groups that they read."""
    from scipy.sparse import diags_array, vstack

    table = setup.table
    stoichiometry = sparse_stoichiometry(table.changes, table.slots)
    of_flows, of_sums = sparse_jacobian(table, state, setup.parameters)
    carriers = _carriers(setup, state, stoichiometry, of_flows, of_sums)
    changes = stoichiometry[carriers]
    directions = _directions(state, carriers, table.groups, of_sums.shape[0])
    rates = diags_array(1.0 * (abs(changes).sum(axis=0) > 0)) @ of_flows @ directions
    if (steep := ~np.isfinite(rates.sum(axis=1))).any():
        raise no_finite_derivative(setup, steep)
    rates, of_sums = _with_rising_sums(rates, of_sums @ directions)
    gaining = changes.maximum(0) @ diags_array(1.0 * (changes.sum(axis=0) > 0))
    losing = gaining - changes
    are_sums = np.arange(rates.shape[1]) >= changes.shape[0]
    gains = vstack([gaining @ rates, 0 * of_sums], format="csr")
    losses = vstack([losing @ rates, -of_sums], format="csr") + diags_array(1.0 * are_sums)
    return _radius(gains, losses.tocsr(), losing.sum(axis=0) @ rates, are_sums)


def no_finite_derivative(setup: Setup, rows: Flags) -> ModelError:
    names = transitions_at(setup.model, rows)
    return ModelError(f"R0 has no value: the rate of {names} has no finite derivative at the drug-free equilibrium.")


def _carriers(setup: Setup, state: Floats, stoichiometry: Any, of_flows: Any, of_sums: Any) -> Flags:
    """Return the using slots, and the empty ones from which people can come to use."""
    from scipy.sparse import vstack

    fed, feeding = vstack([(stoichiometry > 0) @ (of_flows != 0), of_sums != 0]).nonzero()
    is_empty = np.append(state == 0, np.ones(of_sums.shape[0], bool))
    kept = is_empty[fed] & is_empty[feeding]
    using = np.pad(using_slots(setup.model), (0, of_sums.shape[0]))
    return reached_from(using, fed[kept], feeding[kept])[: len(state)]


def _directions(state: Floats, carriers: Flags, groups: int, sums: int) -> Any:
    """Return what each unknown adds to each slot and sum. A new carrier is one less among the rest of their group."""
    from scipy.sparse import block_diag, csr_array, eye_array

    slots = np.arange(len(state))
    of_group = csr_array((np.ones(len(state)), (slots % groups, slots)))
    shares = state / np.maximum(of_group @ state, 1e-300)[slots % groups]
    giving = csr_array((shares, (slots, slots % groups))) @ of_group[:, carriers]
    own = eye_array(len(state), format="csc")[:, carriers] - giving
    return csr_array(block_diag([own, eye_array(sums)]) if sums else own)


def _with_rising_sums(rates: Any, of_sums: Any) -> tuple[Any, Any]:
    """Change the sign of each sum that falls as carriers are added, as `total(S)` does."""
    from scipy.sparse import diags_array

    signs = np.ones(rates.shape[1])
    carriers = len(signs) - of_sums.shape[0]
    while not np.array_equal(signs[carriers:], found := np.where(of_sums @ signs < 0, -1.0, 1.0)):
        signs[carriers:] = found
    flips = diags_array(signs)
    return rates @ flips, diags_array(signs[carriers:]) @ of_sums @ flips if len(found) else of_sums


def _radius(gains: Any, losses: Any, exits: Floats, are_sums: Flags) -> float:
    """`exits` has the sums of V's columns, over the carriers."""
    from scipy.sparse import diags_array
    from scipy.sparse.csgraph import connected_components

    leaving = losses.diagonal()
    moves = diags_array(leaving) - losses
    labels = connected_components((gains != 0) + (moves != 0), connection="strong")[1]
    gains = _within(gains, labels)
    inner_moves = _within(moves, labels)
    kept = np.isin(labels, labels[gains.nonzero()[0]])  # Only recruitment that comes round again counts.
    if not kept.any():
        return 0.0
    leaves = (exits > 0) | (abs(moves - inner_moves)[~are_sums].sum(axis=0) > 0) | are_sums
    gains, moves = gains[kept][:, kept], inner_moves[kept][:, kept]
    are_sums, leaving = are_sums[kept], leaving[kept]
    _refuse_unless_monotone(gains, moves, exits[kept], are_sums)
    entered, left = (diags_array(1.0 * ~are_sums) @ moves).nonzero()
    if not reached_from(leaves[kept], entered, left).all():
        return math.inf
    sources = np.where(are_sums, moves.sum(axis=1), leaving)
    estimate, lower, upper = perron_root(gains, diags_array(leaving) - moves, sources)
    if not lower >= (1 - _TOLD_WIDTH) * upper:
        if upper == math.inf or lower == 0:
            raise ModelError("R0 could not be found for a model with so many groups, coupled in this way. Use fewer.")
        warn(f"R0 is known only to lie between {lower:.8g} and {upper:.8g}.")
    return estimate


def _within(matrix: Any, labels: Any) -> Any:
    """Return only the entries whose row and column have the same label."""
    entries = matrix.tocoo(copy=True)
    entries.data[labels[entries.row] != labels[entries.col]] = 0.0
    entries.eliminate_zeros()
    return entries.tocsr()


def _refuse_unless_monotone(gains: Any, moves: Any, exits: Floats, are_sums: Flags) -> None:
    has_negatives = any(own.min() < -_ROUNDING * own.max() for own in (gains, moves, exits))
    if has_negatives or moves[~are_sums][:, are_sums].nnz:
        raise NotMonotone(
            "with so many groups, R0 needs a model in which a few users never lower recruitment, and never hasten "
            "the transitions of others. Use fewer groups."
        )
