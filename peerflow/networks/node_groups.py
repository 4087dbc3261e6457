"""Each node's label on each axis of a model's groups, read from its attributes.

An axis has the attribute of its own name. The attribute "group" may give several at once, as in "teen, north".
"""

import numpy as np

from peerflow.formats.networks.node_labels import plain_label
from peerflow.model import values
from peerflow.model.arrays import Ints
from peerflow.model.errors import ModelError, about, unknown
from peerflow.model.strata.groups import OWN, PLAIN_AXIS, Groups, Selection
from peerflow.networks.network import Network

UNLABELLED = OWN
"""In place of a label that a node lacks. So a node's labels select the groups that it may be in."""


def axis_attributes(network: Network, groups: Groups) -> dict[str, str]:
    """Return the attribute for each axis that has one. Its name may differ in case, as a column's heading does."""
    names = {axis: axis if axis == PLAIN_AXIS else values.matching(axis, network.attributes) for axis in groups.axes}
    return {axis: name for axis, name in names.items() if name in network.attributes}


def labels_of_nodes(network: Network, groups: Groups) -> Ints:
    """Return the index of each node's label on each axis, or `UNLABELLED`, in an array of shape (nodes, axes)."""
    attributes = axis_attributes(network, groups)
    labels = _from_group_attribute(network, groups, is_needed=len(attributes) < len(groups.axes))
    for axis, name in attributes.items():
        known = groups.axes[axis]
        column = labels[:, groups.axis_named(axis)]
        for node, value in enumerate(network.attributes[name]):
            if value is None:
                continue
            label = known.find(value if str(value) in known else plain_label(value), loosely=False)
            if label is None and column[node] == UNLABELLED:
                raise ModelError(f"node {network.labels[node]!r} has an {unknown(axis, str(value), known)}")
            if label is None:  # Ages in years may stand beside the bands that were made of them.
                continue
            if column[node] not in (UNLABELLED, label):
                raise ModelError(
                    f'node {network.labels[node]!r} has the {axis} "{value}", and "{known[column[node]]}" in its '
                    "group. Leave out one or the other."
                )
            column[node] = label
    return labels


def _from_group_attribute(network: Network, groups: Groups, is_needed: bool) -> Ints:
    """Where every axis has its own attribute, one named "group" may be about something else."""
    labels = np.full((len(network), len(groups.axes)), UNLABELLED)
    if not groups or PLAIN_AXIS in groups.axes:
        return labels
    selections: dict[str, Selection] = {}
    for node, value in enumerate(network.attributes.get(PLAIN_AXIS, ())):
        if value is None:
            continue
        if (text := str(value)) not in selections:
            try:
                with about(f"the group of node {network.labels[node]!r}"):
                    selections[text] = groups.selection(text, loosely=False)
            except ModelError:
                if is_needed:
                    raise
                return np.full_like(labels, UNLABELLED)
        labels[node] = selections[text]
    return labels


def groups_of_nodes(labels: Ints, groups: Groups) -> Ints:
    """Return the group of each node, all of whose `labels` are known."""
    return labels @ np.array([groups.along(axis).stride for axis in range(len(groups.axes))], np.int64)


def label_pools(labels: Ints, groups: Groups) -> tuple[list[Selection], Ints]:
    """Return the distinct rows of `labels`, with those that leave least choice first; and each node's among them."""
    codes = np.zeros(len(labels), np.int64)
    for column, size in zip(labels.T, groups.shape, strict=True):
        codes = codes * (size + 1) + np.where(column == UNLABELLED, 0, column + 1)
    _, firsts, pools = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(np.where(labels[firsts] == UNLABELLED, groups.shape, 1).prod(axis=1), kind="stable")
    return [tuple(row) for row in labels[firsts[order]].tolist()], np.argsort(order)[pools]
