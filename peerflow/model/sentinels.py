"""Indices that stand for nothing, since an array of integers cannot hold None. Each is -1."""

NOBODY = -1
"""In place of a node."""
NOWHERE = -1
"""In place of a slot: the source of a birth, and the target of a death."""
NO_ROW = -1
NO_RUN = -1
NO_ENTRY = -1
"""Of a log."""
NOT_FOUND = -1
"""In place of any other index."""
ANY_LAYER = -1
"""In place of a layer of ties: all of them."""
