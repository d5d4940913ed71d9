"""Tell nuclear from electron recoils in NaI:Tl by pulse shape.

The names in `__all__` are the public interface, and later releases keep them working. All else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from naipsd.core.errors import DataWarning, InputError
from naipsd.version import __version__

if TYPE_CHECKING:
    from naipsd.api import iterate_hits, read_hits
    from naipsd.core.hits import Hits
    from naipsd.model import Model
    from naipsd.sensitivity.rates import recoil_rate
    from naipsd.storage.modelfile import load_model

__all__ = [
    "DataWarning",
    "Hits",
    "InputError",
    "Model",
    "__version__",
    "iterate_hits",
    "load_model",
    "read_hits",
    "recoil_rate",
]

# Imported on first use, because the Snakefile imports this package and has no need of numpy.
_HOMES = {
    "Hits": "core.hits",
    "Model": "model",
    "iterate_hits": "api",
    "read_hits": "api",
    "recoil_rate": "sensitivity.rates",
    "load_model": "storage.modelfile",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'naipsd' has no attribute '{name}'")
    return getattr(import_module(f"naipsd.{_HOMES[name]}"), name)
