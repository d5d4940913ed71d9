"""The simulated experiment. A default is a choice unless it is said to be the paper's."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from naipsd.settings.base import Interval, Name, Settings

_FWHM_PER_SIGMA = 2.3548  # of a Gaussian: 2 sqrt(2 ln 2)

Height = Annotated[float, Field(gt=0, le=1e6)]
Delay = Annotated[float, Field(ge=-1000, le=1000)]
Rates = Annotated[list[Annotated[float, Field(ge=0, le=1e7)]], Field(min_length=1, max_length=2)]
Gains = Annotated[list[Annotated[float, Field(ge=0.1, le=10)]], Field(min_length=1, max_length=2)]
Drifts = Annotated[list[Annotated[float, Field(ge=-0.9, le=9)]], Field(min_length=1, max_length=2)]


class PulseShape(Settings):
    """When NaI:Tl emits its light: an exponential rise, then a fast or a slow exponential decay."""

    rise_ns: float = Field(20.0, gt=0, description="Time constant of the rise.")
    fast_decay_ns: float = Field(250.0, gt=0, le=1e5, description="Fast decay; the paper's value.")
    slow_decay_ns: float = Field(1500.0, gt=0, le=1e5, description="Slow decay; the paper's value.")
    slow_fraction: float = Field(0.15, ge=0, le=1, description="Fraction of all light in the slow decay.")

    @model_validator(mode="after")
    def _rises_before_it_decays(self) -> Self:
        if self.rise_ns >= min(self.fast_decay_ns, self.slow_decay_ns):
            raise ValueError(f"rise_ns, {self.rise_ns:g}, must be shorter than both decay times")
        return self


_NUCLEAR_SHAPE = {"fast_decay_ns": 195.0, "slow_fraction": 0.06}


class Afterpulses(Settings):
    """Ions that a photoelectron frees in the PMT, and that strike its cathode later."""

    probability: float = Field(
        0.0, ge=0, le=0.5, description="Probability that a photoelectron of the light has one."
    )
    delays_ns: list[Annotated[float, Field(gt=0, le=1e5)]] = Field(
        [550.0],
        min_length=1,
        max_length=10,
        description="A delay for each kind of ion; all are equally likely.",
    )
    delay_spread: float = Field(0.08, ge=0, le=0.3, description="Relative scatter of a delay.")
    photoelectrons: float = Field(4.0, ge=1, le=100, description="Mean size; the least is one.")


class Electronics(Settings):
    """Flaws between each of the crystal's PMTs and the digitiser. By default there are none."""

    undershoot_fraction: float = Field(
        0.0, ge=0, le=0.9, description="Fraction of a pulse's charge that an undershoot takes back."
    )
    undershoot_ns: float = Field(30.0, gt=0, le=1e5, description="Decay time of the undershoot.")
    reflection_fraction: float = Field(
        0.0, ge=-0.9, le=0.9, description="Size of a pulse's echo in the cable; negative if it is inverted."
    )
    reflection_ns: float = Field(40.0, gt=0, le=1e4, description="Delay of the echo.")
    coupling_ns: float | None = Field(
        None, gt=0, le=1e9, description="Time constant of an AC coupling, if there is one."
    )
    correlated_noise_adc: float = Field(
        0.0, ge=0, le=1e4, description="Further noise, which is correlated between samples."
    )
    correlation_ns: float = Field(10.0, gt=0, le=1e5, description="Decay time of that correlation.")
    pickup_adc: float = Field(
        0.0, ge=0, le=1e4, description="Amplitude of a sine wave, whose phase is random in each trace."
    )
    pickup_mhz: float = Field(50.0, gt=0, le=1e4, description="Frequency of that wave.")


class SimulatedCrystal(Settings):
    """The simulated crystal and its PMTs. A list has one value per PMT, in the order of their names."""

    light_yield_pe_per_kev: float = Field(
        1.8, gt=0, le=100, description="Photoelectrons within the traces, all PMTs together; the paper's."
    )
    light_spread: float = Field(0.025, ge=0, le=0.2, description="Relative scatter beyond photon counting.")
    sharing_spread: float = Field(
        0.03, ge=0, le=0.2, description="Scatter of one PMT's fraction of the light."
    )
    electron_shape: PulseShape = Field(PulseShape(), description="Pulse of an electron recoil.")
    nuclear_shape: PulseShape = Field(
        PulseShape(**_NUCLEAR_SHAPE), description="Pulse of a nuclear recoil at high energy."
    )
    shapes_merge_kev: float = Field(
        14.0,
        ge=0,
        description="The shapes differ by 1 - exp(-energy / this) of their full difference; with 0, by all.",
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
        description="A PMT triggers on its first photoelectron above this fraction of the mean.",
    )
    dark_rate_hz: float = Field(4000.0, ge=0, le=1e7, description="Dark counts in each PMT.")
    afterglow_hz: Rates = Field(
        [0.0], description="Further single photoelectrons; one value serves both PMTs."
    )
    afterpulses: Afterpulses = Field(Afterpulses(), description="Ion afterpulses.")
    electronics: Electronics = Field(Electronics(), description="Flaws of the cables and amplifiers.")

    @model_validator(mode="before")
    @classmethod
    def _nuclear_defaults(cls, given: object) -> object:
        """What a configuration leaves out of the nuclear shape stays nuclear."""
        if isinstance(given, dict) and isinstance(given.get("nuclear_shape"), dict):
            return given | {"nuclear_shape": _NUCLEAR_SHAPE | given["nuclear_shape"]}
        return given


class SimulatedTaggers(Settings):
    """The simulated EJ-309 detectors. Gains and delays scatter about these values."""

    light_yield_pe_per_kev: float = Field(1.4, gt=0, le=20, description="Light yield for electrons.")
    photoelectron_height_adc: Height = Field(7.0, description="Gain: mean height of one photoelectron.")
    threshold_kev: float = Field(
        12.0, gt=0, le=100, description="Least light that triggers, as for electrons."
    )
    noise_adc: float = Field(1.3, ge=0, le=1e4, description="Electronic noise on each sample.")
    recorded_ns: float = Field(200.0, ge=20, le=10_000, description="Length of a trace after the pretrigger.")
    delay_ns: Delay = Field(17.0, description="Cable delay.")
    delay_spread_ns: float = Field(
        9.0, ge=0, le=500, description="Each tagger's delay is within this of `delay_ns`."
    )


class EventMix(Settings):
    """Relative numbers of each kind of beam event."""

    elastic: float = Field(55.0, ge=0, description="Neutrons that scatter elastically off Na or I.")
    gamma: float = Field(32.0, ge=0, description="Prompt gamma rays in both detectors.")
    inelastic: float = Field(6.5, ge=0, description="Neutrons that excite the 57.6 keV level of I-127.")
    diagonal: float = Field(2.7, ge=0, description="Fast coincidences at any time in the beam period.")
    accidental: float = Field(2.3, ge=0, description="Unrelated hits in the two detectors.")
    noise: float = Field(1.5, ge=0, description="Flashes in one PMT, with an unrelated tagger hit.")

    @model_validator(mode="after")
    def _has_events(self) -> Self:
        if not any(weight for _, weight in self):
            raise ValueError("at least one kind of event must be above zero")
        return self


class Pauses(Settings):
    """When the acquisition stands still while its clock runs on."""

    every_s: float = Field(43_200.0, ge=1e-3, le=1e7, description="Length of a cycle, its pause included.")
    length_s: float = Field(0.0, ge=0, description="The pause at the end of each cycle.")
    between_files_s: float = Field(0.0, ge=0, le=1e7, description="The pause before each further file.")

    @model_validator(mode="after")
    def _leaves_time_to_record(self) -> Self:
        if self.length_s >= self.every_s:
            raise ValueError(f"length_s, {self.length_s:g}, must be shorter than every_s, {self.every_s:g}")
        return self


class RunConditions(Settings):
    """How one run differs from the others. A list has one value per PMT, or one for both."""

    afterglow_hz: Rates | None = Field(None, description="Afterglow, in place of the crystal's.")
    gain: Gains = Field([1.0], description="Gain at the start of the run, as a multiple of the crystal's.")
    gain_drift: Drifts = Field([0.0], description="Relative change of the gain by the end, at a steady pace.")
    light: float = Field(1.0, ge=0.1, le=10, description="Factor on the light yield, at the same PMT gain.")
    decay_time: float = Field(1.0, ge=0.5, le=2, description="Factor on every decay time of the crystal.")
    rate: float = Field(1.0, ge=0.01, le=100, description="Factor on `rate_hz`.")
    pauses: Pauses = Field(Pauses(), description="Pauses of the acquisition.")


class Simulation(Settings):
    """Makes the raw files of every run instead of reading recorded ones."""

    seed: int = Field(2022, ge=0, description="With a run's name, fixes every byte of that run.")
    beam_events: int = Field(
        16_000,
        ge=1,
        le=10**8,
        description="Events per `beam` run. Those too faint to trigger are not recorded.",
    )
    source_events: int = Field(6000, ge=1, le=10**8, description="Events per `calibration` run.")
    crystal_events: int = Field(
        2000, ge=1, le=10**8, description="Events per `nr`, `er`, `untagged` or `noise` run."
    )
    crystal: SimulatedCrystal = Field(SimulatedCrystal(), description="The crystal and its PMTs.")
    taggers: SimulatedTaggers = Field(SimulatedTaggers(), description="The taggers.")
    mix: EventMix = Field(EventMix(), description="What a beam run is made of.")
    crystal_energy_kev: Interval = Field(
        (1.0, 45.0), description="`nr`, `er` and `untagged` runs have a flat spectrum in this range."
    )
    untagged_nuclear_fraction: float = Field(
        0.3, ge=0, le=1, description="Nuclear fraction of the recoils in `untagged` runs."
    )
    untagged_noise_fraction: float = Field(
        0.0, ge=0, le=1, description="Fraction of the events in `untagged` runs that are PMT noise."
    )
    noise_photoelectrons: float = Field(20.0, gt=0, le=1e4, description="Mean size of that noise.")
    untagged_line_fraction: float = Field(
        0.0, ge=0, le=1, description="Fraction of the events in `untagged` runs that are in a gamma line."
    )
    line_kev: float = Field(49.0, gt=0, le=1e4, description="The light of that line, as of Pb-210.")
    untagged_continuum_fraction: float = Field(
        0.0, ge=0, le=1, description="Fraction of the events in `untagged` runs that are further gamma rays."
    )
    continuum_kev: Interval = Field((45.0, 100.0), description="Those have a flat spectrum in this range.")
    untagged_surface_fraction: float = Field(
        0.0, ge=0, le=1, description="Fraction of the events in `untagged` runs that are fast surface events."
    )
    surface_decay_ns: float = Field(125.0, gt=0, le=1e5, description="The fast decay of those.")
    nr_gamma_fraction: float = Field(0.0, ge=0, le=1, description="Fraction of gamma rays in `nr` runs.")
    conditions: dict[Name, RunConditions] = Field({}, description="What differs in a run, under its name.")
    rate_hz: float = Field(20.0, ge=1e-4, le=1e4, description="Events per second.")
    pileup_fraction: float = Field(0.01, ge=0, le=1, description="Fraction of traces with a second pulse.")
    cfd_failure_fraction: float = Field(
        0.01, ge=0, le=1, description="Fraction of traces without a fine time."
    )
    bunch_fwhm_ns: float = Field(1.8, ge=0, le=100, description="Length of a bunch; the paper's is under 2.")
    sync_delay_ns: Delay = Field(
        -215.0, description="Delay of the sync signal, after the bunch is due at the target."
    )
    monitor_delay_ns: Delay = Field(31.0, description="Flight time and cable delay of the phase monitor.")
    drift_ns: float = Field(5.0, ge=0, le=100, description="How far the bunches wander either way in a run.")

    @model_validator(mode="after")
    def _energies_are_possible(self) -> Self:
        for key in ("crystal_energy_kev", "continuum_kev"):
            low_kev, high_kev = getattr(self, key)
            if low_kev < 0 or high_kev > 1e4:
                raise ValueError(f"{key} must lie between 0 and 10,000 keV")
        return self

    @model_validator(mode="after")
    def _untagged_fractions_fit(self) -> Self:
        total = self.untagged_noise_fraction + sum(self.background_fractions.values())
        if round(total, 9) > 1:
            raise ValueError(
                f"the untagged fractions of noise, line, continuum and surface add up to {total:g}, above 1"
            )
        return self

    @model_validator(mode="after")
    def _pulses_rise_before_they_decay(self) -> Self:
        shapes = (self.crystal.electron_shape, self.crystal.nuclear_shape)
        decays_ns = [min(shape.fast_decay_ns, shape.slow_decay_ns) for shape in shapes]
        rises_ns = [shape.rise_ns for shape in shapes]
        if self.untagged_surface_fraction:
            decays_ns.append(self.surface_decay_ns)
            rises_ns.append(self.crystal.nuclear_shape.rise_ns)
        factor = min([1.0, *(run.decay_time for run in self.conditions.values())])
        if any(factor * decay <= rise for decay, rise in zip(decays_ns, rises_ns, strict=True)):
            raise ValueError("surface_decay_ns or a run's decay_time makes a decay shorter than the rise")
        return self

    @property
    def background_fractions(self) -> dict[str, float]:
        """The fractions of an `untagged` run that are neither noise nor its flat spectrum of recoils."""
        return {
            "line": self.untagged_line_fraction,
            "continuum": self.untagged_continuum_fraction,
            "surface": self.untagged_surface_fraction,
        }

    @property
    def bunch_sigma_ns(self) -> float:
        return self.bunch_fwhm_ns / _FWHM_PER_SIGMA
