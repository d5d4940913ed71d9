"""Tell nuclear from electron recoils in NaI:Tl by pulse shape.

The names in `__all__` are the public interface, and later releases keep them working. All else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from naipsd.core.errors import DataWarning, InputError
from naipsd.version import __version__

if TYPE_CHECKING:
    from naipsd.api import iterate_hits, read_hits
    from naipsd.core.bundled import SNAKEFILE
    from naipsd.core.hits import Hits
    from naipsd.model.scoring import Model
    from naipsd.sensitivity.rates import recoil_rate
    from naipsd.settings.reading import ReadOptions
    from naipsd.settings.simulation import SimulatedCrystal
    from naipsd.simulation.crystal import simulate_crystal
    from naipsd.storage.hitfile import HitFile
    from naipsd.storage.modelfile import load_model

__all__ = [
    "SNAKEFILE",
    "DataWarning",
    "HitFile",
    "Hits",
    "InputError",
    "Model",
    "ReadOptions",
    "SimulatedCrystal",
    "__version__",
    "iterate_hits",
    "load_model",
    "read_hits",
    "recoil_rate",
    "simulate_crystal",
]

# Imported on first use, because the Snakefile imports this package and has no need of numpy.
_MODULE_OF = {
    "HitFile": "storage.hitfile",
    "Hits": "core.hits",
    "Model": "model.scoring",
    "ReadOptions": "settings.reading",
    "SNAKEFILE": "core.bundled",
    "SimulatedCrystal": "settings.simulation",
    "iterate_hits": "api",
    "read_hits": "api",
    "recoil_rate": "sensitivity.rates",
    "load_model": "storage.modelfile",
    "simulate_crystal": "simulation.crystal",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'naipsd' has no attribute '{name}'")
    return getattr(import_module(f"naipsd.{_MODULE_OF[name]}"), name)
