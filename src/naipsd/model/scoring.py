"""A trained model: from a crystal's raw waveforms to energy, scores and pass flags."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.table import Table
from naipsd.discriminants.protocol import Discriminant, State
from naipsd.discriminants.registry import discriminant
from naipsd.evaluation.working_points import side_sign
from naipsd.pulses.arrays import traces_from_arrays
from naipsd.pulses.containers import Pulses, Traces
from naipsd.pulses.prepare import measure, prepare
from naipsd.pulses.response import CrystalResponse
from naipsd.pulses.shape_variables import shape_variables
from naipsd.search.decay_time import RunState, score_per_change
from naipsd.search.efficiency import Row
from naipsd.search.noise_filter import NOISE_CUT, NoiseFilter
from naipsd.selection.events import asymmetry
from naipsd.settings.calibration import DEFAULT_ANCHOR_KEV
from naipsd.settings.methods import METHODS, use_cells, with_needs
from naipsd.settings.problems import suggestion
from naipsd.settings.pulses import Integration, Waveforms

# Scores and thresholds follow the number of photoelectrons, so they hold only near the trained light yield.
# The two factors are choices.
_LIGHT_YIELD_FACTOR_TO_WARN = 1.1
_LIGHT_YIELD_FACTOR_TO_REFUSE = 2.0
# A choice: traces may be a little short of the window, since a pulse's start is known only to some samples.
_MIN_WINDOW_FRACTION = 0.95


@dataclass(frozen=True)
class ModelBin:
    """One energy bin of a model. The names of the fields are keys in stored files."""

    low_kev: float
    high_kev: float
    states: dict[str, State]  # by method; a pooled method has the same state in all bins
    thresholds: dict[str, dict[float, float]]  # by method and nuclear acceptance
    # The tagged events: label, energy_kev, weight (which matches the spectra), and every score held out.
    # From format version 3, lnMT is among them whatever the methods.
    held_out: Table = field(default_factory=dict)
    nuclear_share: float = 1.0  # the purity: the fraction of the events labelled nuclear that truly are
    nuclear_share_error: float = 0.0
    # Only if the classes were not recorded alike: label, weight and scores after making them so.
    conditions_matched: Table = field(default_factory=dict)


def point_name(method: str, acceptance: float) -> str:
    """The name of a working point, such as `photon_90` or `photon_99p5`."""
    return f"{method}_{100 * acceptance:.10g}".replace(".", "p")


def pass_column(method: str, acceptance: float) -> str:
    return f"pass_{point_name(method, acceptance)}"


def passes_crystal_cuts(columns: Table, max_asymmetry: float) -> np.ndarray:
    """Whether each event passes the crystal cuts that the training events passed."""
    return np.asarray(~columns["saturated"] & ~columns["pileup"] & (columns["asymmetry"] < max_asymmetry))


def _photoelectron_status(response: CrystalResponse) -> str:
    if response.counted:
        return "counted"
    return "not counted" if response.knows_photoelectron else "unknown"


class _BinEdges(NamedTuple):
    low_kev: np.ndarray
    high_kev: np.ndarray
    between_kev: np.ndarray  # half way from each bin to the next; a bin that was too thin leaves a gap


class _Cut(NamedTuple):
    """One working point of one method."""

    column: str
    thresholds: np.ndarray  # by bin
    keeps_above: bool


@dataclass(frozen=True)
class Model:
    """A trained model, as `naipsd.load_model` gives it.

    Its public members are `score`, `methods`, `energy_bins_kev`, `anchor_kev` and `provenance`.
    """

    name: str
    response: CrystalResponse
    kev_per_pe: float
    integration: Integration
    waveforms: Waveforms  # with its window filled in
    max_asymmetry: float
    bins: list[ModelBin]  # those with enough events, rising
    provenance: dict[str, Any]
    noise_filter: NoiseFilter | None = None  # none in format version 1, or without bins
    efficiency: list[Row] = field(default_factory=list)  # the rows of efficiency.csv
    nuclear_side: dict[str, str] = field(default_factory=dict)  # of each method's thresholds
    anchor_kev: float = DEFAULT_ANCHOR_KEV
    hardware_pileup: bool = True  # whether the digitiser's flag was a cut in training
    # Above the bins, for following the decay time. They hold only tagged electron recoils, with their lnMT.
    control_bins: list[ModelBin] = field(default_factory=list)
    afterglow_hz: float = 0.0  # of the tagged electron recoils, from format version 3
    run_state: RunState = field(default_factory=RunState)  # of the run that is being scored; not stored
    # By method and bin. Each is loaded from its state when it is first used.
    _loaded: dict[tuple[str, int], Discriminant] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __repr__(self) -> str:
        return f"<naipsd model {self.name}: {', '.join(self.methods)} in {len(self.bins)} energy bins>"

    @property
    def methods(self) -> list[str]:
        if not self.bins:
            return []
        return [name for name in METHODS if name in self.bins[0].states]

    @property
    def energy_bins_kev(self) -> list[tuple[float, float]]:
        return [(bin_.low_kev, bin_.high_kev) for bin_ in self.bins]

    @property
    def corrects_scores(self) -> bool:
        """For a run's decay time. A model from before format version 3 keeps the scores that it gave."""
        return bool(self.provenance["format_version"] >= 3)

    def nuclear_sign(self, method: str) -> int:
        """The sign that makes a higher score of this method more nuclear."""
        return side_sign(method, self.nuclear_side.get(method))

    def score(
        self,
        waveforms: Any,
        *,
        start_ns: Any = None,
        sample_ns: float | None = None,
        methods: Sequence[str] | None = None,
    ) -> dict[str, np.ndarray]:
        """Score raw waveforms of the detector that trained the model; gives one array per column.

        `waveforms` is (events, PMTs, samples) with the PMTs in the order of their names, or (events, samples)
        for one PMT. `start_ns`, (events, PMTs), is the time of each first sample if the PMTs trigger
        separately. `sample_ns` is checked against the model's. `methods` saves the time of the others.
        """
        traces = traces_from_arrays(waveforms, start_ns, self.response)
        sample_ns = sample_ns or self.response.sample_ns
        pretrigger_ns = max(pmt.readout.pretrigger_ns for pmt in self.response.pmts)
        recorded_ns = traces.raw.shape[2] * sample_ns - pretrigger_ns
        self._check_traces(sample_ns, recorded_ns)
        columns = self.score_traces(traces, methods)
        columns["selected"] = self.selected(columns)
        return columns

    def _check_traces(self, sample_ns: float, recorded_ns: float) -> None:
        """Warns of what the model lacks, and refuses traces that are sampled otherwise or too short."""
        trained_ns = self.response.sample_ns
        window_ns = self.waveforms.window_ns or 0.0
        if not self.bins:
            message = f"{self.name}: no energy bin had enough events to train it, so it gives only energies"
            warnings.warn(message, DataWarning, stacklevel=3)
        elif not self.noise_filter:
            message = f"{self.name}: has no noise filter, so PMT noise is `selected` too; train it again"
            warnings.warn(message, DataWarning, stacklevel=3)
        if not math.isclose(sample_ns, trained_ns, rel_tol=1e-5):
            raise InputError(
                f"{self.name}: was trained on samples of {trained_ns:g} ns, and these are {sample_ns:g} ns"
            )
        if recorded_ns < _MIN_WINDOW_FRACTION * window_ns:
            raise InputError(
                f"{self.name}: needs a window of {window_ns:g} ns after the arrival, and these traces have "
                f"{recorded_ns:g} ns; train it with a shorter waveforms.window_ns"
            )

    def check_fits(self, response: CrystalResponse, kev_per_pe: float) -> None:
        """Refuse, or warn of, a detector that differs from the one that trained the model."""
        self._check_traces(response.sample_ns, response.recorded_ns)
        trained = self.response
        if (response.counted, response.knows_photoelectron) != (trained.counted, trained.knows_photoelectron):
            raise InputError(
                f"{self.name}: in its training, photoelectrons were {_photoelectron_status(trained)}, and "
                f"here they are {_photoelectron_status(response)}; train a model at this gain"
            )
        unit = "photoelectrons" if trained.knows_photoelectron else "summed ADC counts"
        factor = max(kev_per_pe / self.kev_per_pe, self.kev_per_pe / kev_per_pe)
        light = (
            f"{self.name}: was trained at a light yield of {1 / self.kev_per_pe:.3g} {unit} per keV, "
            f"and this crystal has {1 / kev_per_pe:.3g}"
        )
        if factor > _LIGHT_YIELD_FACTOR_TO_REFUSE:
            raise InputError(f"{light}; its PDFs and thresholds would mean nothing there")
        if factor > _LIGHT_YIELD_FACTOR_TO_WARN:
            warnings.warn(
                f"{light}, so the working points will not keep their acceptance", DataWarning, stacklevel=2
            )

    def selected(self, columns: Table) -> np.ndarray:
        """Whether each event is in a bin, and passes the crystal cuts and any noise filter."""
        selected = columns["in_range"] & passes_crystal_cuts(columns, self.max_asymmetry)
        return selected & columns.get("scintillation", True)

    def _methods_to_run(self, wanted: Sequence[str] | None) -> list[str]:
        """The wanted methods and those that they build on; by default, all."""
        available = self.methods
        for name in wanted or ():
            if name not in available:
                raise InputError(f"{self.name}: has no method '{name}'{suggestion(name, available)}")
        return with_needs(list(wanted or available), available)

    def _discriminant(self, name: str, bin_index: int) -> Discriminant:
        if (name, bin_index) not in self._loaded:
            self._loaded[name, bin_index] = discriminant(name).load(self.bins[bin_index].states[name])
        return self._loaded[name, bin_index]

    @cached_property
    def _bin_edges(self) -> _BinEdges:
        # A model without bins is given an empty one, which no event is inside.
        low_kev, high_kev = np.array(self.energy_bins_kev or [(0, 0)], float).T
        return _BinEdges(low_kev, high_kev, between_kev=(high_kev[:-1] + low_kev[1:]) / 2)

    def _nearest_bin(self, energy_kev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of each event's bin, or of the nearest; and whether the event is inside it."""
        edges = self._bin_edges
        index = edges.between_kev.searchsorted(energy_kev, "right")
        return index, (energy_kev >= edges.low_kev[index]) & (energy_kev < edges.high_kev[index])

    def _add_scores(self, pulses: Pulses, bin_index: int, methods: list[str]) -> None:
        """Puts the scores into `pulses.variables`, where the methods that build on them look."""
        for name in methods:
            pulses.variables[name] = self._discriminant(name, bin_index).score(pulses)

    def _scores(self, pulses: Pulses, bin_of_event: np.ndarray, methods: list[str]) -> Table:
        pooled = [name for name in methods if METHODS[name].pooled]
        binned = [name for name in methods if not METHODS[name].pooled]
        self._add_scores(pulses, 0, pooled)

        occupied_bins = set(bin_of_event.tolist())
        if len(occupied_bins) == 1:  # as for a single event; the pulses need not be copied
            self._add_scores(pulses, occupied_bins.pop(), binned)
        elif binned:
            scores = {name: np.zeros(len(pulses)) for name in binned}
            for bin_index in occupied_bins:
                rows = np.flatnonzero(bin_of_event == bin_index)
                in_bin = pulses[rows]
                self._add_scores(in_bin, bin_index, binned)
                for name in binned:
                    scores[name][rows] = in_bin.variables[name]
            pulses.variables.update(scores)
        return {name: pulses.variables[name] for name in methods}

    @cached_property
    def _scores_per_change(self) -> dict[str, np.ndarray]:
        """By method and bin."""
        return {
            method: np.array([score_per_change(bin_.held_out, method) for bin_ in self.bins])
            for method in self.methods
        }

    def _corrected(self, scores: Table, bin_of_event: np.ndarray) -> Table:
        """The scores as they would be with the tagged runs' decay time (docs/nuclear-fit.md, equation 14)."""
        change = self.run_state.mean_time_correction
        if not change:
            return scores
        return {
            method: score - change * self._scores_per_change[method][bin_of_event]
            for method, score in scores.items()
        }

    @cached_property
    def _cuts(self) -> dict[str, list[_Cut]]:
        """The working points of each method."""
        cuts: dict[str, list[_Cut]] = {method: [] for method in self.methods}
        for method in self.methods:
            keeps_above = self.nuclear_sign(method) > 0
            for acceptance in self.bins[0].thresholds[method]:
                thresholds = np.array([bin_.thresholds[method][acceptance] for bin_ in self.bins])
                cuts[method].append(_Cut(pass_column(method, acceptance), thresholds, keeps_above))
        return cuts

    def _pass_flags(self, scores: Table, bin_of_event: np.ndarray, in_range: np.ndarray) -> Table:
        flags = {}
        for method, score in scores.items():
            for cut in self._cuts[method]:
                threshold = cut.thresholds[bin_of_event]
                on_nuclear_side = score >= threshold if cut.keeps_above else score <= threshold
                flags[cut.column] = on_nuclear_side & in_range
        return flags

    def score_traces(self, traces: Traces, methods: Sequence[str] | None = None) -> Table:
        """The columns of `score`, all but `selected`.

        An event outside the bins is scored as in the nearest one, is not `in_range`, and passes no cut.
        """
        names = self._methods_to_run(methods)
        measured = measure(traces, self.response, self.integration)
        pulses = prepare(
            traces,
            measured,
            self.response,
            self.waveforms,
            self.kev_per_pe,
            with_cells=use_cells(names),
            sparse=True,
        )
        if any(METHODS[name].uses_shape_variables for name in names):
            pulses.variables.update(shape_variables(pulses))
        bin_of_event, in_range = self._nearest_bin(pulses.energy_kev)
        scores = self._corrected(self._scores(pulses, bin_of_event, names), bin_of_event)
        columns = {
            "arrival_ns": measured.arrival_ns,
            "energy_kev": pulses.energy_kev,
            "charge_pe": pulses.photoelectrons,
            "asymmetry": asymmetry(measured.charge_pe),
            "saturated": measured.saturated,
            "pileup": measured.pileup,
            "in_range": in_range,
            **scores,
        }
        if self.noise_filter:
            profiles = self.noise_filter.templates.slicing.profiles(traces, measured, self.response)
            columns["noise_score"] = self.noise_filter.score(profiles, pulses.energy_kev)
            columns["scintillation"] = columns["noise_score"] < NOISE_CUT
        return columns | self._pass_flags(scores, bin_of_event, in_range)
