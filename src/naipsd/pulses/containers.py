"""Crystal events as recorded (`Traces`), and as discriminants see them (`Pulses`)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from naipsd.core.ragged import Joiner, take_rows
from naipsd.pulses.sparse import AnyWaveforms, SparseWaveforms

Rows = np.ndarray | slice
_PIECE_EVENTS = 4096


def in_pieces(of_events: np.ndarray) -> list[np.ndarray]:
    """At least one, and each of so few events that their photoelectrons fit in the processor's cache."""
    return [
        of_events[first : first + _PIECE_EVENTS] for first in range(0, max(len(of_events), 1), _PIECE_EVENTS)
    ]


def over_pmts(join: np.ufunc, values: np.ndarray) -> np.ndarray:
    """`join.reduce(values, axis=1)`, which is slow along so short an axis."""
    joined = values[:, 0]
    for pmt in range(1, values.shape[1]):
        joined = join(joined, values[:, pmt])
    return joined


@dataclass(frozen=True)
class Traces:
    """The raw traces of crystal events, with the PMTs in the order of their names."""

    raw: np.ndarray  # (events, PMTs, samples), in the digitiser's own type
    length: np.ndarray  # (events, PMTs) int32: samples in use; 0 where that PMT has no hit
    start_ns: np.ndarray  # (events, PMTs) float64: first sample, on any per-event origin, cable delay left in
    # (events, PMTs), where the run's conditions were followed: the gain over the response's, and stray light
    gain: np.ndarray | None = None
    afterglow_hz: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.raw)

    def __getitem__(self, rows: Rows) -> "Traces":
        columns = {column.name: getattr(self, column.name) for column in fields(self)}
        return Traces(**{name: values[rows] for name, values in columns.items() if values is not None})

    @cached_property
    def gains(self) -> np.ndarray:
        return np.ones(self.length.shape) if self.gain is None else np.ascontiguousarray(self.gain, float)

    @cached_property
    def afterglows_hz(self) -> np.ndarray:
        return (
            np.zeros(self.length.shape) if self.afterglow_hz is None else np.asarray(self.afterglow_hz, float)
        )

    @classmethod
    def concatenate(cls, pieces: Sequence["Traces"]) -> "Traces":
        """There must be at least one. Shorter traces are padded."""
        width = max(piece.raw.shape[2] for piece in pieces)
        return cls(
            np.concatenate([np.pad(p.raw, ((0, 0), (0, 0), (0, width - p.raw.shape[2]))) for p in pieces]),
            np.concatenate([piece.length for piece in pieces]),
            np.concatenate([piece.start_ns for piece in pieces]),
            np.concatenate([piece.gains for piece in pieces]),
            np.concatenate([piece.afterglows_hz for piece in pieces]),
        )


@dataclass(frozen=True)
class Photons:
    """Photoelectrons of all PMTs together. Event `i` owns `offsets[i]:offsets[i + 1]`."""

    offsets: np.ndarray  # int64
    time_ns: np.ndarray  # float32, from the event's arrival, so an early one is negative
    count: np.ndarray  # float32: how many photoelectrons this entry stands for
    # Only of peaks that were found in traces. The likelihood is that scintillation gives a peak of this
    # charge (per unit of its logarithm) and sharpness, over that of the sharpness for one instant's light.
    charge_pe: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    log_likelihood: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))

    @classmethod
    def none(cls, events: int) -> "Photons":
        return cls(np.zeros(events + 1, np.int64), np.zeros(0, np.float32), np.zeros(0, np.float32))

    def __getitem__(self, rows: Rows) -> "Photons":
        values: Rows
        if isinstance(rows, slice) and rows.step is None:  # a view will do
            first, stop, _ = rows.indices(len(self.offsets) - 1)
            offsets = self.offsets[first : max(first, stop) + 1]
            offsets, values = offsets - offsets[0], slice(offsets[0], offsets[-1])
        else:
            offsets, values = take_rows(self.offsets, rows)
        columns = list(vars(self).values())[1:]
        return Photons(offsets, *(column[values] if len(column) else column for column in columns))

    def pieces(self, rows: np.ndarray | None = None) -> Iterator["Photons"]:
        """Of these events or of all, as `in_pieces` divides them."""
        if rows is not None:
            return (self[own] for own in in_pieces(rows))
        firsts = range(0, max(len(self.offsets) - 1, 1), _PIECE_EVENTS)
        return (self[first : first + _PIECE_EVENTS] for first in firsts) if len(firsts) > 1 else iter([self])

    @classmethod
    def concatenate(cls, pieces: Sequence["Photons"]) -> "Photons":
        joiner = Joiner()
        for piece in pieces:
            joiner.add(*vars(piece).values())
        return cls(*joiner.joined())


@dataclass(frozen=True)
class Slicing:
    """The slices of time that stand in for photoelectrons, and their noise in the unit of the charge."""

    edges_ns: list[float]
    grain: float  # shot noise: the variance of a slice's charge over its mean
    variance_per_ns: float  # electronic noise
    baseline_variance_per_ns2: float  # the baseline's error, which all slices share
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
        """There must be at least one, and all on one time axis. Their large parts are let go as they come."""
        photons, samples, rest, sparse = Joiner(), Joiner(), [], None
        for piece in pieces:
            photons.add(*vars(piece.photons).values())
            if isinstance(piece.waveforms, SparseWaveforms):
                sparse, piece = piece.waveforms, piece.without_waveforms()
                samples.add(*sparse.arrays)
            rest.append(piece.without_photons())

        def joined(column: Callable[[Pulses], np.ndarray]) -> np.ndarray:
            return np.concatenate([column(piece) for piece in rest])

        waveforms: AnyWaveforms = joined(lambda piece: np.asarray(piece.waveforms))
        if sparse is not None:
            offsets, column, value = samples.joined()
            waveforms = SparseWaveforms(offsets, column, value, sparse.columns)
        return replace(
            rest[0],
            waveforms=waveforms,
            charge_pe=joined(lambda piece: piece.charge_pe),
            energy_kev=joined(lambda piece: piece.energy_kev),
            afterglow_hz=joined(lambda piece: piece.afterglow_hz),
            photons=Photons(*photons.joined()),
            variables={name: np.concatenate([p.variables[name] for p in rest]) for name in rest[0].variables},
            cells=None if rest[0].cells is None else joined(lambda piece: np.asarray(piece.cells)),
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
        counted = np.diff(
            np.concatenate([[0], np.cumsum(self.photons.count, dtype=float)])[self.photons.offsets]
        )
        return np.log(np.maximum(self.charge_pe, 0.5) / np.maximum(counted, 0.5))

    def with_variables(self, variables: dict[str, np.ndarray]) -> "Pulses":
        return replace(self, variables=self.variables | variables)

    def compact(self) -> "Pulses":
        """With sparse waveforms, which lnMT and LLR would otherwise make for every model."""
        return replace(self, waveforms=SparseWaveforms.of(self.waveforms))

    def without_photons(self) -> "Pulses":
        return replace(self, photons=Photons.none(len(self)))

    def without_waveforms(self) -> "Pulses":
        """A light copy, for methods that work on photons or variables."""
        return replace(self, waveforms=np.zeros((len(self), 0), np.float32))
