"""From raw traces to pulses in one step."""

from dataclasses import dataclass, replace

from naipsd.pulses.containers import Pulses, Traces
from naipsd.pulses.prepare import measure, prepare
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.pulses import Integration, Waveforms


@dataclass(frozen=True)
class Preparation:
    """A calibrated crystal, and how its traces are treated."""

    response: CrystalResponse
    kev_per_pe: float
    integration: Integration
    waveforms: Waveforms

    def with_window(self, window_ns: float) -> "Preparation":
        return replace(self, waveforms=self.waveforms.model_copy(update={"window_ns": window_ns}))

    def pulses(self, traces: Traces, **parts: bool) -> Pulses:
        """Measures and prepares the traces. `parts` are the keyword switches of `prepare`."""
        measured = measure(traces, self.response, self.integration)
        return prepare(traces, measured, self.response, self.waveforms, self.kev_per_pe, **parts)
