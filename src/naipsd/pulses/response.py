"""What has to be known of a channel before its traces mean anything."""

from dataclasses import dataclass
from typing import Any

from naipsd.settings.setup import Digitiser, TraceChannel

# The trigger comes part-way up the edge, so the last of the pretrigger may already hold light.
_BASELINE_SHARE = 0.8


@dataclass(frozen=True)
class Readout:
    """How one channel's traces were recorded."""

    sign: int  # +1 or -1: makes pulses point up
    pretrigger_ns: float
    baseline_samples: int
    adc_max: int

    @classmethod
    def of(cls, channel: TraceChannel, digitiser: Digitiser) -> "Readout":
        pretrigger_ns = channel.pretrigger_ns or digitiser.pretrigger_ns
        return cls(
            sign=1 if (channel.polarity or digitiser.polarity) == "positive" else -1,
            pretrigger_ns=pretrigger_ns,
            baseline_samples=max(1, int(_BASELINE_SHARE * pretrigger_ns / digitiser.sample_ns)),
            adc_max=2 ** (channel.adc_bits or digitiser.adc_bits) - 1,
        )


@dataclass(frozen=True)
class PmtResponse:
    """One crystal PMT's noise, delay and single photoelectron."""

    name: str
    readout: Readout
    noise_adc: float
    delay_ns: float  # taken off its times
    height_adc: float  # of the mean photoelectron
    charge_adc: float  # its whole area, as a sum of samples
    charge_spread: float  # standard deviation of that area, over its mean
    shape: tuple[float, ...]  # the mean photoelectron, sample by sample, summing to 1


@dataclass(frozen=True)
class CrystalResponse:
    """The crystal's PMTs, in the order of their names."""

    sample_ns: float
    recorded_ns: float  # how long the traces run after a pulse starts
    pmts: tuple[PmtResponse, ...]

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CrystalResponse":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        pmts = tuple(
            PmtResponse(**pmt | {"readout": Readout(**pmt["readout"]), "shape": tuple(pmt["shape"])})
            for pmt in stored["pmts"]
        )
        return cls(stored["sample_ns"], stored["recorded_ns"], pmts)
