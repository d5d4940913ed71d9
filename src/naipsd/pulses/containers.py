"""Crystal events as recorded (`Traces`), and as discriminants see them (`Pulses`)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from naipsd.core.ragged import Joiner, take_rows
from naipsd.pulses.sparse import AnyWaveforms, SparseWaveforms

Rows = np.ndarray | slice
_PIECE_EVENTS = 4096  # a choice: so few that their photoelectrons fit in the processor's cache


def _piece_slices(events: int) -> list[slice]:
    return [slice(first, first + _PIECE_EVENTS) for first in range(0, max(events, 1), _PIECE_EVENTS)]


def in_pieces(of_events: np.ndarray) -> list[np.ndarray]:
    """Divides an array by event as `Photons.pieces` divides the events. There is at least one piece."""
    return [of_events[rows] for rows in _piece_slices(len(of_events))]


def reduce_over_pmts(operation: np.ufunc, values: np.ndarray) -> np.ndarray:
    """The same as `operation.reduce(values, axis=1)`, which is slow along so short an axis."""
    result = values[:, 0]
    for pmt in range(1, values.shape[1]):
        result = operation(result, values[:, pmt])
    return result


@dataclass(frozen=True)
class Traces:
    """The raw traces of crystal events, with the PMTs in the order of their names."""

    raw: np.ndarray  # (events, PMTs, samples), in the digitiser's number type
    length: np.ndarray  # (events, PMTs) int32: samples in use; 0 where that PMT has no hit
    start_ns: np.ndarray  # (events, PMTs) float64: first sample, on any per-event origin, cable delay left in
    # These two are (events, PMTs) if the run's conditions are corrected for, and None otherwise.
    gain: np.ndarray | None = None  # relative to the gain at calibration
    afterglow_hz: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.raw)

    def __getitem__(self, rows: Rows) -> "Traces":
        return Traces(
            raw=self.raw[rows],
            length=self.length[rows],
            start_ns=self.start_ns[rows],
            gain=None if self.gain is None else self.gain[rows],
            afterglow_hz=None if self.afterglow_hz is None else self.afterglow_hz[rows],
        )

    @cached_property
    def gains(self) -> np.ndarray:
        """`gain`, or ones if there is none."""
        if self.gain is None:
            return np.ones(self.length.shape)
        return np.ascontiguousarray(self.gain, float)

    @cached_property
    def afterglows_hz(self) -> np.ndarray:
        """`afterglow_hz`, or zeros if there is none."""
        if self.afterglow_hz is None:
            return np.zeros(self.length.shape)
        return np.asarray(self.afterglow_hz, float)

    @classmethod
    def concatenate(cls, pieces: Sequence["Traces"]) -> "Traces":
        """Joins at least one piece. Shorter traces are padded with zeros."""
        longest = max(piece.raw.shape[2] for piece in pieces)
        padded = [np.pad(piece.raw, ((0, 0), (0, 0), (0, longest - piece.raw.shape[2]))) for piece in pieces]
        return cls(
            raw=np.concatenate(padded),
            length=np.concatenate([piece.length for piece in pieces]),
            start_ns=np.concatenate([piece.start_ns for piece in pieces]),
            gain=np.concatenate([piece.gains for piece in pieces]),
            afterglow_hz=np.concatenate([piece.afterglows_hz for piece in pieces]),
        )


@dataclass(frozen=True)
class Photons:
    """Photoelectrons of all PMTs together. Event `i` has the entries `offsets[i]:offsets[i + 1]`."""

    offsets: np.ndarray  # int64
    time_ns: np.ndarray  # float32, from the event's arrival, so an early one is negative
    count: np.ndarray  # float32: how many photoelectrons this entry stands for
    # These two are empty unless the entries are peaks that were found in traces. The likelihood is that of
    # scintillation giving such a peak: docs/photoelectron.md, equation 14.
    charge_pe: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    log_likelihood: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))

    @classmethod
    def none(cls, events: int) -> "Photons":
        return cls(np.zeros(events + 1, np.int64), np.zeros(0, np.float32), np.zeros(0, np.float32))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The fields, in their order."""
        return self.offsets, self.time_ns, self.count, self.charge_pe, self.log_likelihood

    def __getitem__(self, rows: Rows) -> "Photons":
        entries: Rows
        if isinstance(rows, slice) and rows.step is None:  # the entries are adjacent, and need no copy
            first, stop, _ = rows.indices(len(self.offsets) - 1)
            offsets = self.offsets[first : max(first, stop) + 1]
            entries = slice(offsets[0], offsets[-1])
            offsets = offsets - offsets[0]
        else:
            offsets, entries = take_rows(self.offsets, rows)

        def taken(column: np.ndarray) -> np.ndarray:
            return column[entries] if len(column) else column

        return Photons(
            offsets, taken(self.time_ns), taken(self.count), taken(self.charge_pe), taken(self.log_likelihood)
        )

    def pieces(self, rows: np.ndarray | None = None) -> Iterator["Photons"]:
        """The events in `rows`, or all of them, in pieces that fit in the processor's cache."""
        if rows is not None:
            return (self[piece] for piece in in_pieces(rows))
        events = len(self.offsets) - 1
        if events <= _PIECE_EVENTS:
            return iter([self])
        return (self[piece] for piece in _piece_slices(events))

    @classmethod
    def concatenate(cls, pieces: Sequence["Photons"]) -> "Photons":
        joiner = Joiner()
        for piece in pieces:
            joiner.add(*piece.arrays)
        return cls(*joiner.joined())


@dataclass(frozen=True)
class Slicing:
    """The slices of time that stand in for photoelectrons, and their noise in the unit of the charge."""

    edges_ns: list[float]
    grain: float  # shot noise: the variance of a slice's charge over its mean
    variance_per_ns: float  # electronic noise
    baseline_variance_per_ns2: float  # the baseline's error, which is common to all slices
    in_photoelectrons: bool  # or else the unit is ADC counts


@dataclass(frozen=True)
class Pulses:
    """All that a discriminant may know of its events: nothing from the taggers or the beam."""

    waveforms: AnyWaveforms  # (events, samples) float32: suppressed, summed, aligned; rows sum to 1, or to 0
    sample_ns: float
    arrival_sample: int  # the column at which every waveform arrives
    window_ns: float  # how long after the arrival the waveforms and photons run
    charge_pe: np.ndarray
    energy_kev: np.ndarray
    photons: Photons
    variables: dict[str, np.ndarray] = field(default_factory=dict)  # shape variables and earlier scores
    # If set, `photons` holds the charges in these slices, which may be negative: see `pulses.slices`.
    slicing: Slicing | None = None
    cells: np.ndarray | None = None  # each PMT's trace, pooled: see `pulses.cells`. Only where asked for.
    afterglow_hz: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of all PMTs; empty for none

    @property
    def photoelectrons(self) -> np.ndarray:
        """`charge_pe` for users: NaN where the photoelectron is not known."""
        known = self.slicing is None or self.slicing.in_photoelectrons
        return self.charge_pe if known else np.full(len(self), np.nan)

    @property
    def counted(self) -> bool:
        return self.slicing is None

    def __len__(self) -> int:
        return len(self.energy_kev)

    def __getitem__(self, rows: Rows) -> "Pulses":
        return replace(
            self,
            waveforms=self.waveforms[rows],
            charge_pe=self.charge_pe[rows],
            energy_kev=self.energy_kev[rows],
            photons=self.photons[rows],
            afterglow_hz=self.afterglow_hz[rows] if len(self.afterglow_hz) else self.afterglow_hz,
            variables={name: values[rows] for name, values in self.variables.items()},
            cells=None if self.cells is None else self.cells[rows],
        )

    @classmethod
    def concatenate(cls, pieces: Iterable["Pulses"]) -> "Pulses":
        """Joins at least one piece, all on one time axis.

        Photons and sparse waveforms are copied out as each piece comes, so that its memory can be freed.
        """
        photons = Joiner()
        sparse_samples = Joiner()
        sparse_columns = None
        rest = []
        for piece in pieces:
            photons.add(*piece.photons.arrays)
            if isinstance(piece.waveforms, SparseWaveforms):
                sparse_samples.add(*piece.waveforms.arrays)
                sparse_columns = piece.waveforms.columns
                piece = piece.without_waveforms()
            rest.append(piece.without_photons())
        first = rest[0]

        waveforms: AnyWaveforms
        if sparse_columns is None:
            waveforms = np.concatenate([np.asarray(piece.waveforms) for piece in rest])
        else:
            offsets, column, value = sparse_samples.joined()
            waveforms = SparseWaveforms(offsets, column, value, sparse_columns)
        variables = {}
        for name in first.variables:
            variables[name] = np.concatenate([piece.variables[name] for piece in rest])
        cells = None
        if first.cells is not None:
            cells = np.concatenate([np.asarray(piece.cells) for piece in rest])
        return replace(
            first,
            waveforms=waveforms,
            charge_pe=np.concatenate([piece.charge_pe for piece in rest]),
            energy_kev=np.concatenate([piece.energy_kev for piece in rest]),
            afterglow_hz=np.concatenate([piece.afterglow_hz for piece in rest]),
            photons=Photons(*photons.joined()),
            variables=variables,
            cells=cells,
        )

    @property
    def times_ns(self) -> np.ndarray:
        """The time of each waveform column after the arrival."""
        return (np.arange(self.waveforms.shape[1]) - self.arrival_sample) * self.sample_ns

    @property
    def log_gain(self) -> np.ndarray:
        """ln of the charge per counted photoelectron: how large an event's photoelectrons happened to be."""
        if not self.counted:
            return np.zeros(len(self))
        cumulative_count = np.concatenate([[0], np.cumsum(self.photons.count, dtype=float)])
        count = np.diff(cumulative_count[self.photons.offsets])
        # Both are held above half a photoelectron, so that an empty event gives zero.
        return np.log(np.maximum(self.charge_pe, 0.5) / np.maximum(count, 0.5))

    def with_variables(self, variables: dict[str, np.ndarray]) -> "Pulses":
        return replace(self, variables=self.variables | variables)

    def compact(self) -> "Pulses":
        """A copy with sparse waveforms, which lnMT and LLR would otherwise make for every model."""
        return replace(self, waveforms=SparseWaveforms.of(self.waveforms))

    def without_photons(self) -> "Pulses":
        return replace(self, photons=Photons.none(len(self)))

    def without_waveforms(self) -> "Pulses":
        """A light copy, for methods that work on photons or variables."""
        return replace(self, waveforms=np.zeros((len(self), 0), np.float32))
