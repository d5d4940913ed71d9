"""A trained model: from a crystal's raw waveforms to energy, scores and pass flags."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.table import Table
from naipsd.discriminants.protocol import Discriminant, State
from naipsd.discriminants.registry import discriminant
from naipsd.evaluation.working_points import passes, side_sign
from naipsd.pulses.arrays import traces_from_arrays
from naipsd.pulses.containers import Pulses, Traces
from naipsd.pulses.prepare import measure, prepare
from naipsd.pulses.response import CrystalResponse
from naipsd.pulses.shape_variables import shape_variables
from naipsd.search.efficiency import Row, bin_efficiencies
from naipsd.search.fraction import NuclearFit, ScoreCells
from naipsd.search.noise_filter import NOISE_CUT, NoiseFilter
from naipsd.selection.events import asymmetry
from naipsd.settings.calibration import DEFAULT_ANCHOR_KEV
from naipsd.settings.methods import METHODS, use_cells, with_needs
from naipsd.settings.problems import suggestion
from naipsd.settings.pulses import Integration, Waveforms

# Scores and thresholds follow the number of photoelectrons, so they hold only near the trained light yield.
_LIGHT_YIELD_TO_WARN, _LIGHT_YIELD_TO_REFUSE = 1.1, 2.0
_WINDOW_SLACK = 0.95  # where a pulse starts is known only to some samples


@dataclass(frozen=True)
class ModelBin:
    """One energy bin. A pooled method's state is shared by all bins."""

    low_kev: float
    high_kev: float
    states: dict[str, State]
    thresholds: dict[str, dict[float, float]]  # by method and nuclear acceptance
    # The tagged events: label, energy_kev, weight (which matches the spectra), and every score held out.
    held_out: Table = field(default_factory=dict)
    nuclear_share: float = 1.0  # of those labelled nuclear, that truly are
    nuclear_share_error: float = 0.0
    # Only if the classes were not recorded alike: label, weight and scores after making them so.
    conditions_matched: Table = field(default_factory=dict)


def point_name(method: str, acceptance: float) -> str:
    """Such as `photon_90`, or `photon_99p5`."""
    return f"{method}_{100 * acceptance:.10g}".replace(".", "p")


def pass_column(method: str, acceptance: float) -> str:
    return f"pass_{point_name(method, acceptance)}"


def _how_known(response: CrystalResponse) -> str:
    return "counted" if response.counted else "not counted" if response.knows_photoelectron else "unknown"


def sound(columns: Table, max_asymmetry: float) -> np.ndarray:
    """Whether each event passes the crystal cuts that the training events passed."""
    return np.asarray(~columns["saturated"] & ~columns["pileup"] & (columns["asymmetry"] < max_asymmetry))


@dataclass(frozen=True)
class _Plan:
    """What scoring by some methods needs of the model."""

    names: list[str]
    pooled: list[str]
    binned: list[str]
    with_cells: bool
    with_shape_variables: bool
    # By working point: its column and method, the sign that makes higher more nuclear, and its cut by bin.
    pass_columns: list[str]
    cut_methods: list[str]
    signs: np.ndarray
    signed_cuts: np.ndarray


@dataclass(frozen=True)
class Model:
    """From `naipsd.load_model`. Public: `score`, `methods`, `energy_bins_kev`, `anchor_kev`, `provenance`."""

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
    _loaded: dict[int, Discriminant] = field(default_factory=dict, repr=False, compare=False)
    _plans: dict[tuple[str, ...], _Plan] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __repr__(self) -> str:
        return f"<naipsd model {self.name}: {', '.join(self.methods)} in {len(self.bins)} energy bins>"

    @property
    def methods(self) -> list[str]:
        return [name for name in METHODS if self.bins and name in self.bins[0].states]

    @property
    def energy_bins_kev(self) -> list[tuple[float, float]]:
        return [(bin_.low_kev, bin_.high_kev) for bin_ in self.bins]

    def measure_efficiency(self, lost: Table) -> list[Row]:
        """From the held-out scores, and the tagged events that the crystal cuts took."""
        rows = []
        for bin_ in self.bins:
            points = {
                point_name(name, acceptance): passes(
                    name, bin_.held_out[name], cut, self.nuclear_side.get(name)
                )
                for name, thresholds in bin_.thresholds.items()
                for acceptance, cut in thresholds.items()
            }
            rows += bin_efficiencies(
                (bin_.low_kev, bin_.high_kev), bin_.held_out, points, lost, bin_.nuclear_share
            )
        return rows

    def score_cells(self, bin_: ModelBin, method: str) -> ScoreCells:
        sign = side_sign(method, self.nuclear_side.get(method))
        return ScoreCells(bin_.held_out, method, sign, (bin_.low_kev, bin_.high_kev))

    def fit_nuclear(self, place: int, method: str, counted: np.ndarray) -> NuclearFit:
        """Of what `score_cells` counted in the bin at this place."""
        bin_ = self.bins[place]
        return self.score_cells(bin_, method).fit(counted, bin_.nuclear_share, bin_.nuclear_share_error)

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
        own, window_ns = self.response, self.waveforms.window_ns or 0.0
        if not self.bins:
            message = f"{self.name}: no energy bin had enough events to train it, so it gives only energies"
            warnings.warn(message, DataWarning, stacklevel=3)
        elif not self.noise_filter:
            message = f"{self.name}: has no noise filter, so PMT noise is `selected` too; train it again"
            warnings.warn(message, DataWarning, stacklevel=3)
        if not math.isclose(sample_ns, own.sample_ns, rel_tol=1e-5):
            raise InputError(
                f"{self.name}: was trained on samples of {own.sample_ns:g} ns, and these are {sample_ns:g} ns"
            )
        if recorded_ns < _WINDOW_SLACK * window_ns:
            raise InputError(
                f"{self.name}: needs a window of {window_ns:g} ns after the arrival, and these traces have "
                f"{recorded_ns:g} ns; train it with a shorter waveforms.window_ns"
            )

    def check_fits(self, response: CrystalResponse, kev_per_pe: float) -> None:
        """Refuse, or warn of, a detector that differs from the one that trained the model."""
        own = self.response
        self._check_traces(response.sample_ns, response.recorded_ns)
        if (response.counted, response.knows_photoelectron) != (own.counted, own.knows_photoelectron):
            raise InputError(
                f"{self.name}: in its training, photoelectrons were {_how_known(own)}, and here they are "
                f"{_how_known(response)}; train a model at this gain"
            )
        unit = "photoelectrons" if own.knows_photoelectron else "summed ADC counts"
        factor = max(kev_per_pe / self.kev_per_pe, self.kev_per_pe / kev_per_pe)
        light = (
            f"{self.name}: was trained at a light yield of {1 / self.kev_per_pe:.3g} {unit} per keV, "
            f"and this crystal has {1 / kev_per_pe:.3g}"
        )
        if factor > _LIGHT_YIELD_TO_REFUSE:
            raise InputError(f"{light}; its PDFs and thresholds would mean nothing there")
        if factor > _LIGHT_YIELD_TO_WARN:
            warnings.warn(
                f"{light}, so the working points will not keep their acceptance", DataWarning, stacklevel=2
            )

    def selected(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        return columns["in_range"] & sound(columns, self.max_asymmetry) & columns.get("scintillation", True)

    def _plan(self, methods: tuple[str, ...]) -> _Plan:
        for name in methods:
            if name not in self.methods:
                raise InputError(f"{self.name}: has no method '{name}'{suggestion(name, self.methods)}")
        names = with_needs(list(methods or self.methods), self.methods)
        points = [(name, acceptance) for name in names for acceptance in self.bins[0].thresholds[name]]
        signs = np.array([side_sign(name, self.nuclear_side.get(name)) for name, _ in points], float)[:, None]
        cuts = [[bin_.thresholds[name][acceptance] for bin_ in self.bins] for name, acceptance in points]
        return _Plan(
            names,
            pooled=[name for name in names if METHODS[name].pooled],
            binned=[name for name in names if not METHODS[name].pooled],
            with_cells=use_cells(names),
            with_shape_variables=any(METHODS[name].uses_shape_variables for name in names),
            pass_columns=[pass_column(*point) for point in points],
            cut_methods=[name for name, _ in points],
            signs=signs,
            signed_cuts=signs * np.reshape(cuts, (len(points), len(self.bins))),
        )

    def _discriminant(self, name: str, bin_: ModelBin) -> Discriminant:
        state = bin_.states[name]
        if id(state) not in self._loaded:
            self._loaded[id(state)] = discriminant(name).load(state)
        return self._loaded[id(state)]

    @cached_property
    def _bin_limits_kev(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = np.array(self.energy_bins_kev or [(0, 0)], float).T
        return low, high, (high[:-1] + low[1:]) / 2

    def _nearest_bin(self, energy_kev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each event's bin, or the nearest; and whether it is inside."""
        low, high, between = self._bin_limits_kev
        index = between.searchsorted(energy_kev, "right")
        return index, (energy_kev >= low[index]) & (energy_kev < high[index])

    def _add_scores(self, pulses: Pulses, place: int, names: list[str]) -> None:
        """To `pulses.variables`, where the later methods find them."""
        for name in names:
            pulses.variables[name] = self._discriminant(name, self.bins[place]).score(pulses)

    def _scores(self, pulses: Pulses, index: np.ndarray, plan: _Plan) -> dict[str, np.ndarray]:
        self._add_scores(pulses, 0, plan.pooled)
        places = set(index.tolist()) if plan.binned else set()
        if len(places) == 1:  # spares the copy
            self._add_scores(pulses, places.pop(), plan.binned)
            return {name: pulses.variables[name] for name in plan.names}
        scores = {name: pulses.variables.get(name, np.zeros(len(pulses))) for name in plan.names}
        for place in places:
            rows = np.flatnonzero(index == place)
            self._add_scores(own := pulses[rows], place, plan.binned)
            for name in plan.binned:
                scores[name][rows] = own.variables[name]
        return scores

    def score_traces(self, traces: Traces, methods: Sequence[str] | None = None) -> dict[str, np.ndarray]:
        """An event outside the bins is scored as in the nearest one, is flagged, and passes no cut."""
        wanted = tuple(methods or ())
        plan = self._plans.get(wanted) or self._plans.setdefault(wanted, self._plan(wanted))
        measured = measure(traces, self.response, self.integration)
        known = self.response, self.waveforms, self.kev_per_pe
        pulses = prepare(traces, measured, *known, with_cells=plan.with_cells, sparse=True)
        if plan.with_shape_variables:
            pulses.variables.update(shape_variables(pulses))
        index, in_range = self._nearest_bin(pulses.energy_kev)
        columns = {
            "arrival_ns": measured.arrival_ns,
            "energy_kev": pulses.energy_kev,
            "charge_pe": pulses.photoelectrons,
            "asymmetry": asymmetry(measured.charge_pe),
            "saturated": measured.saturated,
            "pileup": measured.pileup,
            "in_range": in_range,
            **self._scores(pulses, index, plan),
        }
        if self.noise_filter:
            profiles = self.noise_filter.templates.slicing.profiles(traces, measured, self.response)
            columns["noise_score"] = self.noise_filter.score(profiles, pulses.energy_kev)
            columns["scintillation"] = columns["noise_score"] < NOISE_CUT
        if plan.pass_columns:
            scores = np.concatenate([columns[name] for name in plan.cut_methods])
            signed = plan.signs * scores.reshape(len(plan.signs), len(index))
            passed = (signed >= plan.signed_cuts.take(index, axis=1)) & in_range
            columns.update(zip(plan.pass_columns, passed, strict=False))  # an array's end is slow to find
        return columns
