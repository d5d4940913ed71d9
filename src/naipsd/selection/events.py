"""Events from hits."""

from naipsd.selection.stream import TimedBlock
from naipsd.selection.traces import CrystalEvents, crystal_events, pack_traces

__all__ = ["CrystalEvents", "TimedBlock", "crystal_events", "pack_traces"]
