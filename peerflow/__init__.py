"""Drug use in communities: one model as an ODE, a Gillespie process and people on a network.

The names in `__all__`, here and in `peerflow.abm`, are the public interface. `__init__.pyi` lists them, and each is
imported when it is first used.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
