"""The whole configuration, and an analysis: a configuration with its runs."""

from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from naipsd.core.limits import MAX_ENERGY_BINS
from naipsd.settings.base import Name, Settings
from naipsd.settings.calibration import Calibration
from naipsd.settings.cnn import Cnn
from naipsd.settings.cuts import Cuts
from naipsd.settings.evaluation import Evaluation, Folds
from naipsd.settings.further_methods import Bdt, Photon, Svm
from naipsd.settings.methods import DEFAULT_METHODS, METHODS, with_needs
from naipsd.settings.outputs import Brighter, Performance, Plots
from naipsd.settings.paper_methods import Lc, Llr
from naipsd.settings.problems import suggestion
from naipsd.settings.pulses import Coincidence, Integration, Waveforms
from naipsd.settings.reading import Format
from naipsd.settings.search import Search
from naipsd.settings.sensitivity import Quenching, Sensitivity
from naipsd.settings.setup import Beam, Channels, Digitiser
from naipsd.settings.simulation import Simulation

PAPER_BINS_KEV = [2.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0, 35.0, 40.0]
Kind = Literal["beam", "calibration", "nr", "er", "untagged", "noise"]
LABELLED_KINDS = ("beam", "nr", "er")


class Config(Settings):
    """The top level of the configuration."""

    runs: str = Field("runs.tsv", description="The run sheet.")
    energy_bins_kev: list[float] = Field(
        PAPER_BINS_KEV, min_length=2, max_length=MAX_ENERGY_BINS + 1, description="Edges of the energy bins."
    )
    methods: list[str] = Field(
        DEFAULT_METHODS,
        min_length=1,
        description="The methods to run; `cnn` is a further one. Those that they build on are added.",
    )
    min_events_per_class: int = Field(
        20, ge=10, description="A bin with fewer events of either class is reported, and not analysed."
    )
    model: str | None = Field(None, description="A model file for the `untagged` runs, in place of our own.")
    simulated: bool = Field(False, description="Marks every output as made from simulated data.")
    check_raw_files: bool = Field(
        True, description="False lets a dry run pass without the raw files and model."
    )

    digitiser: Digitiser = Field(default_factory=Digitiser)
    channels: Channels
    beam: Beam = Field(default_factory=Beam)
    integration: Integration = Field(default_factory=Integration)
    coincidence: Coincidence = Field(default_factory=Coincidence)
    calibration: Calibration = Field(default_factory=Calibration)
    cuts: Cuts = Field(default_factory=Cuts)
    waveforms: Waveforms = Field(default_factory=Waveforms)
    folds: Folds = Field(default_factory=Folds)
    llr: Llr = Field(default_factory=Llr)
    lc: Lc = Field(default_factory=Lc)
    photon: Photon = Field(default_factory=Photon)
    svm: Svm = Field(default_factory=Svm)
    bdt: Bdt = Field(default_factory=Bdt)
    cnn: Cnn = Field(default_factory=Cnn)
    evaluation: Evaluation = Field(default_factory=Evaluation)
    search: Search = Field(default_factory=Search)
    brighter: Brighter = Field(default_factory=Brighter)
    quenching: Quenching = Field(default_factory=Quenching)
    sensitivity: Sensitivity = Field(default_factory=Sensitivity)
    plots: Plots = Field(default_factory=Plots)
    performance: Performance = Field(default_factory=Performance)
    simulation: Simulation | None = Field(None, description="If present, the runs are simulated, not read.")

    @field_validator("energy_bins_kev")
    @classmethod
    def _rising_edges(cls, edges: list[float]) -> list[float]:
        if edges[0] < 0:
            raise ValueError(f"the first edge, {edges[0]:g}, is negative")
        for low, high in pairwise(edges):
            if high <= low:
                raise ValueError(
                    f"edges must rise, but {high:g} follows {low:g} (write decimals with a point)"
                )
        return edges

    @field_validator("methods")
    @classmethod
    def _known_methods(cls, names: list[str]) -> list[str]:
        names = [name.lower() for name in names]
        for name in names:
            if name not in METHODS:
                raise ValueError(f"unknown method '{name}'{suggestion(name, METHODS)}")
        return with_needs(names)

    def selected_kev(self) -> tuple[float, float]:
        """The energy cut. It follows the bins only outwards, so that rebinning seldom cuts again."""
        edges = [*self.energy_bins_kev, *PAPER_BINS_KEV]
        return self.cuts.energy_kev or (min(edges), max(edges))

    def has_known_scale(self) -> bool:
        return bool(self.calibration.light_yield_pe_per_kev or self.calibration.kev_per_adc)


def identity(path: Path) -> tuple[int, int]:
    """Size and time of change. Snakemake alone overlooks a file that was replaced by an older one."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class Run(Settings):
    """A row of the run sheet."""

    run: Name
    kind: Kind
    source: str | None = None
    format: Format | None = None
    files: dict[str, tuple[int, int]] = Field({})  # by absolute path: see `identity`
    live_time_s: float | None = Field(None, gt=0, le=1e10)
    start: str | None = None  # the time of the first hit, in ISO 8601 and in UTC

    @field_validator("start")
    @classmethod
    def _in_utc(cls, text: str) -> str:
        try:
            start = datetime.fromisoformat(text)
            return start.replace(tzinfo=start.tzinfo or UTC).astimezone(UTC).isoformat()
        except (ValueError, OverflowError):
            raise ValueError(f"'{text}' is no time in ISO 8601; write it as 2025-03-31T14:05:00") from None

    @property
    def size_bytes(self) -> int:
        return sum(size for size, _ in self.files.values())


class Analysis(Settings):
    """All that the workflow is planned from. Paths are absolute, and runs are in the order of the sheet."""

    config: Config
    runs: list[Run]

    def of_kind(self, *kinds: str) -> list[Run]:
        return [run for run in self.runs if run.kind in kinds]
