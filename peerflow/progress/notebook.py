"""Telling whether a call comes from a notebook."""

import sys
from typing import Any


def notebook_shell() -> Any:
    """Return the IPython shell of Jupyter, VS Code or Colab, or None elsewhere. This never imports IPython."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if hasattr(ipython, "get_ipython") and ipython else None
    return shell if hasattr(shell, "kernel") else None
