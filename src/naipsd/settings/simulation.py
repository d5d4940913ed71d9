"""The simulated experiment. A default is our own choice unless its description says that it is the paper's."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from naipsd.settings.base import Settings

Height = Annotated[float, Field(gt=0, le=1e6)]
Delay = Annotated[float, Field(ge=-1000, le=1000)]


class PulseShape(Settings):
    """When NaI:Tl emits its light: an exponential rise, then a fast or a slow exponential decay."""

    rise_ns: float = Field(20.0, gt=0, description="Time constant of the rise.")
    fast_decay_ns: float = Field(250.0, gt=0, le=1e5, description="Fast decay; the paper's value.")
    slow_decay_ns: float = Field(1500.0, gt=0, le=1e5, description="Slow decay; the paper's value.")
    slow_fraction: float = Field(0.15, ge=0, le=1, description="Share of all light in the slow decay.")

    @model_validator(mode="after")
    def _rises_before_it_decays(self) -> Self:
        if self.rise_ns >= min(self.fast_decay_ns, self.slow_decay_ns):
            raise ValueError(f"rise_ns, {self.rise_ns:g}, must be shorter than both decay times")
        return self


_NUCLEAR_SHAPE = {"fast_decay_ns": 200.0, "slow_fraction": 0.07}


class SimulatedCrystal(Settings):
    """The simulated crystal and its PMTs. A list has one value per PMT, in the order of their names."""

    light_yield_pe_per_kev: float = Field(
        1.8, gt=0, le=100, description="Photoelectrons within the traces, all PMTs together; the paper's."
    )
    light_spread: float = Field(0.025, ge=0, le=0.2, description="Relative scatter beyond photon counting.")
    sharing_spread: float = Field(0.03, ge=0, le=0.2, description="Scatter of one PMT's share of the light.")
    electron_shape: PulseShape = Field(PulseShape(), description="Pulse of an electron recoil.")
    nuclear_shape: PulseShape = Field(
        PulseShape(**_NUCLEAR_SHAPE), description="Pulse of a nuclear recoil at high energy."
    )
    shapes_merge_kev: float = Field(
        12.0,
        ge=0,
        description="The two shapes differ by 1 - exp(-energy / this) of their full difference; 0 for always.",
    )
    trace_ns: float = Field(2000.0, gt=0, le=60_000, description="Length of a trace, pretrigger included.")
    photoelectron_height_adc: list[Height] = Field(
        [42.0, 33.0], min_length=1, max_length=2, description="Gain: mean height of one photoelectron."
    )
    delay_ns: list[Delay] = Field([0.0, 3.4], min_length=1, max_length=2, description="Cable delay.")
    gain_spread: float = Field(0.33, gt=0, le=1, description="Relative scatter of a photoelectron's charge.")
    noise_adc: float = Field(1.6, ge=0, le=1e4, description="Electronic noise on each sample.")
    trigger_photoelectrons: float = Field(
        0.25,
        ge=0,
        lt=1,
        description="A PMT triggers on its first photoelectron above this share of the mean.",
    )
    dark_rate_hz: float = Field(4000.0, ge=0, le=1e7, description="Dark counts and afterglow in each PMT.")

    @model_validator(mode="before")
    @classmethod
    def _nuclear_defaults(cls, given: object) -> object:
        """What a configuration leaves out of the nuclear shape stays nuclear."""
        if isinstance(given, dict) and isinstance(given.get("nuclear_shape"), dict):
            return given | {"nuclear_shape": _NUCLEAR_SHAPE | given["nuclear_shape"]}
        return given
