"""The apparatus: digitiser, channels and beam."""

from typing import Literal, Self

from pydantic import Field, model_validator

from naipsd.core.limits import MAX_CHANNELS
from naipsd.settings.base import Name, Settings
from naipsd.settings.reading import ReadOptions

Polarity = Literal["positive", "negative"]


class Digitiser(ReadOptions):
    """How the waveforms were recorded."""

    adc_bits: int = Field(12, ge=6, le=32, description="ADC resolution; a sample at either end is saturated.")
    pretrigger_ns: float = Field(
        100.0, gt=0, description="Length of trace before the trigger. The baseline is taken from it."
    )
    polarity: Polarity = Field("positive", description="Direction of a pulse in the raw samples.")


class Channel(Settings):
    """Where a signal is plugged in."""

    board: int = Field(0, ge=0, le=65535, description="Board number; for Pixie-16 the slot.")
    channel: int = Field(ge=0, le=65535, description="Channel on that board.")


class TraceChannel(Channel):
    """A channel whose traces are analysed. What it leaves out comes from `digitiser`."""

    polarity: Polarity | None = Field(None, description="Overrides `digitiser.polarity`.")
    pretrigger_ns: float | None = Field(None, gt=0, description="Overrides `digitiser.pretrigger_ns`.")
    adc_bits: int | None = Field(None, ge=6, le=32, description="Overrides `digitiser.adc_bits`.")


class CrystalPmt(TraceChannel):
    """A photomultiplier on the crystal."""

    delay_ns: float | None = Field(None, description="Cable delay; measured between the PMTs if not given.")
    photoelectron_height_adc: float | None = Field(
        None, gt=0, description="Mean height of one photoelectron; measured if not given."
    )
    photoelectron_charge_adc: float | None = Field(
        None,
        gt=0,
        description="Mean charge of one photoelectron, as a sum of samples; measured if not given.",
    )


class Tagger(TraceChannel):
    """A scintillator that sees the scattered particle."""

    angle_deg: float = Field(gt=-180, le=180, description="Angle to the beam, seen from the crystal.")
    distance_mm: float = Field(gt=0, description="Distance from the crystal.")


class Channels(Settings):
    """What is plugged in where."""

    crystal: dict[Name, CrystalPmt] = Field(
        min_length=1, max_length=2, description="One or two PMTs, by name."
    )
    taggers: dict[Name, Tagger] = Field({}, max_length=MAX_CHANNELS, description="Taggers, by name.")
    beam_sync: Channel | None = Field(None, description="The beam's timing signal; `beam` runs need it.")
    phase_monitor: Channel | None = Field(
        None, description="The BaF2 detector at the target. Without it the phase drift stays in."
    )

    def by_key(self) -> dict[str, Channel]:
        """Every channel, under its key in the configuration."""
        named: dict[str, Channel | None] = {f"crystal.{name}": pmt for name, pmt in self.crystal.items()}
        named |= {f"taggers.{name}": tagger for name, tagger in self.taggers.items()}
        named |= {"beam_sync": self.beam_sync, "phase_monitor": self.phase_monitor}
        return {f"channels.{key}": channel for key, channel in sorted(named.items()) if channel}

    @model_validator(mode="after")
    def _one_signal_per_input(self) -> Self:
        key_of_input: dict[tuple[int, int], str] = {}
        for key, channel in self.by_key().items():
            first_key = key_of_input.setdefault((channel.board, channel.channel), key)
            if first_key != key:
                raise ValueError(
                    f"{first_key} and {key} are both board {channel.board}, channel {channel.channel}"
                )
        return self


class Beam(Settings):
    """The pulsed proton beam on its lithium target."""

    period_ns: float = Field(747.0, gt=0, description="Time between bunches.")
    proton_energy_mev: float = Field(3.0, gt=1.8806, description="Above the Li-7(p,n) threshold.")
    target_distance_mm: float = Field(330.0, gt=0, description="From the target to the crystal.")
