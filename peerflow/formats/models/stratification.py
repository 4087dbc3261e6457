"""`split`: a model without groups, split into some."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.matrices.contacts import contacts_in, influence_in
from peerflow.formats.models.model_file import Model, ModelLike, load
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition.grouping import grouped_text
from peerflow.model.errors import ModelError, warn
from peerflow.model.model import keys_of, table_of


def split(
    model: ModelLike,
    groups: Sequence[str] | Mapping[str, float] | None = None,
    *,
    contact_matrix: Any = None,
    influence: Any = None,
    scale: bool = True,
) -> Model:
    """Stratify a model into groups that differ only in their size and their contacts. Nobody moves between them.

    Args:
        groups: Their names, or the size of each by name. By default those of the matrix, with the sizes in its pyramid.
            Without any sizes, they are equal.
        contact_matrix: A result of `contact_matrix`, or anything that a model file takes for this key.
        influence: Or an influence matrix. With neither, the totals follow the original model.
        scale: Whether to scale the matrix so that the average person has the contacts that they had. The parameters
            then keep their meaning.
    """
    return split_in(Path(), load(model), groups, contact_matrix, influence, scale)


def split_in(folder: Path, model: Model, groups: Any, contact_matrix: Any, influence: Any, scale: bool) -> Model:
    """Paths start from `folder`."""
    groups = values.table(groups) if hasattr(groups, "iloc") and groups.dtype.kind in "iuf" else groups
    if model.groups:
        raise ModelError(f'the model "{model.name}" has groups already. Give it another matrix with extends.')
    if contact_matrix is not None and influence is not None:
        raise ModelError("give influence or contact_matrix, not both.")
    if groups is None and contact_matrix is None:
        raise ModelError('name the groups, as in ["teen", "adult"] or {"teen": 300, "adult": 700}.')
    listed_groups = list(groups) if isinstance(groups, Mapping) else groups
    names = None if groups is None else values.names(listed_groups)
    people = None
    matrices: dict[str, Floats] = {}
    if contact_matrix is not None:
        found = contacts_in(contact_matrix, names, folder)
        names = tuple(found.groups)
        people = found.people
        matrices["contact_matrix"] = found.matrix
    if not names:
        raise ModelError("name at least one group.")
    if influence is not None:
        matrices["influence"] = influence_in(influence, names, folder)
    if isinstance(groups, Mapping):
        people = np.array([values.positive(f'the size of "{name}"', size) for name, size in groups.items()])
    shares = np.ones(len(names)) / len(names) if people is None else people / people.sum()
    for key, matrix in matrices.items():
        if not table_of(model).contact_weights.outputs:
            warn(f'no rate of "{model.name}" uses contacts, so the matrix has no effect.')
        mean = shares @ matrix.sum(axis=1) / (model.size or 1) if key == "contact_matrix" else shares @ matrix @ shares
        matrices[key] = matrix / mean if scale and mean else matrix

    keys = keys_of(model)
    share = "group_share"
    while share in (*model.compartments, *model.parameters, *model.schedules, *model.definitions):
        share += "_"
    texts = grouped_text(model, share)
    keys |= texts
    keys["groups"] = {"names": names} | {key: matrix.tolist() for key, matrix in matrices.items()}
    keys["compartments"] = {name: (start * shares).tolist() for name, start in model.compartments.items()}
    if re.search(rf"\b{share}\b", str(texts)):
        keys["parameters"] = keys.get("parameters", {}) | {share: shares.tolist()}
    return Model(**keys)
