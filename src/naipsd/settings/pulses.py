"""How waveforms become pulses and pulses become events."""

from pydantic import Field

from naipsd.settings.base import Settings


class Integration(Settings):
    """Arrival time and charge."""

    arrival_fraction: float = Field(
        0.3, gt=0, lt=1, description="Arrival is at this fraction of the maximum."
    )
    threshold_photoelectrons: float = Field(
        0.5,
        gt=0,
        description="Crystal charge is summed where the trace exceeds this many photoelectron heights.",
    )
    widen_samples: int = Field(2, ge=0, le=1000, description="Samples added to each side of such a region.")
    fast_gate_ns: float = Field(10.0, gt=0, description="A tagger's Q_fast ends this long after its arrival.")
    total_gate_ns: float | None = Field(
        None, gt=0, description="Its Q_tail ends this long after the arrival; by default with the trace."
    )


class Waveforms(Settings):
    """The waveform that discriminants see."""

    noise_sigma: float = Field(3.0, ge=0, description="Samples below this many noise widths become zero.")
    lead_ns: float = Field(40.0, ge=0, description="Time kept before the arrival.")
    window_ns: float | None = Field(
        None, gt=0, description="Time kept after the arrival; by default all that the traces have."
    )


class Coincidence(Settings):
    """Which hits make one event."""

    pmt_window_ns: float = Field(
        1500.0, gt=0, description="Crystal hits this soon after the first belong to its event."
    )
    tagger_window_ns: float = Field(
        1000.0,
        gt=0,
        description="A tagger hit this close to a crystal event, either side, is in coincidence.",
    )
