"""LLR: the sum over time bins of the log-likelihood ratio of the amplitude. Higher is more nuclear."""

import warnings
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import DataWarning, InputError
from naipsd.discriminants.llr.amplitude_histograms import count_amplitudes
from naipsd.discriminants.llr.amplitude_pdfs import AmplitudePdfs, Outcome
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses
from naipsd.pulses.sparse import SparseWaveforms
from naipsd.settings.paper_methods import Llr

# Both are choices. A warning needs more failed fits than either allows.
_MOST_FAILED_FRACTION = 0.1  # of the fits that were tried
_MOST_FAILED_FITS = 10


class _ScoreTable(NamedTuple):
    """The LLR, arranged so that only the samples above zero need to be visited."""

    empty_score: float  # of a waveform that is all zeros
    low: np.ndarray  # (columns,): the range of each histogram
    high: np.ndarray
    bins_per_amplitude: np.ndarray
    # (columns, bins + 4): what a sample adds by not being zero. A row holds the bins' centres, with the first
    # and the last repeated for the outer half bins. Then it holds, twice, the term for an amplitude out of
    # range. So every case is one linear interpolation.
    terms: np.ndarray


@kernel
def _sum_terms(
    samples: tuple[np.ndarray, np.ndarray, np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    bins_per_amplitude: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fills `sums` with what each event's samples above zero add. The arrays are those of `_ScoreTable`."""
    offsets, columns, amplitudes = samples
    out_of_range = terms.shape[1] - 2
    for event in range(len(sums)):
        total = 0.0
        # Unsigned indices spare numba a test for negative ones.
        for entry in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            column = columns[entry]
            amplitude = amplitudes[entry]
            position = float(out_of_range)
            if (amplitude >= low[column]) & (amplitude <= high[column]):
                position = (amplitude - low[column]) * bins_per_amplitude[column] + 0.5
            node = np.int64(position)
            below = terms[column, np.uint64(node)]
            above = terms[column, np.uint64(node + 1)]
            total += below + (position - node) * (above - below)
        sums[event] = total


@dataclass(frozen=True)
class LikelihoodRatio:
    """A naive Bayes classifier on the samples of a waveform (docs/method.md, equation 2)."""

    pdfs: AmplitudePdfs
    nuclear_prior: float

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Llr) -> Self:
        return cls.fit_rows(pulses, labels, np.arange(len(pulses)), settings)

    @classmethod
    def fit_rows(cls, pulses: Pulses, labels: np.ndarray, rows: np.ndarray, settings: Llr) -> Self:
        """As `fit` on these rows, without copying them."""
        return cls(AmplitudePdfs.fit(pulses.waveforms, labels, rows, settings), settings.nuclear_prior)

    @cached_property
    def _table(self) -> _ScoreTable:
        pdfs = self.pdfs
        electron_zero, nuclear_zero = pdfs.zero_probability
        zero_term = np.log(nuclear_zero / electron_zero)
        above_zero_term = np.log((1 - nuclear_zero) / (1 - electron_zero))
        terms = np.repeat((above_zero_term - zero_term)[:, None], pdfs.bins + 4, axis=1)

        # The amplitude itself counts only where the classes have shapes of their own.
        distinct = np.flatnonzero(pdfs.outcome[0] < Outcome.SPARSE)
        electron_shape, nuclear_shape = pdfs.log_shapes(distinct)
        terms[distinct, :-2] += np.pad(nuclear_shape - electron_shape, ((0, 0), (1, 1)), mode="edge")

        prior_term = np.log(self.nuclear_prior / (1 - self.nuclear_prior))
        return _ScoreTable(
            empty_score=zero_term.sum() + len(zero_term) * prior_term,
            low=pdfs.low,
            high=pdfs.high,
            bins_per_amplitude=pdfs.bins / (pdfs.high - pdfs.low),
            terms=terms,
        )

    def _waveforms(self, pulses: Pulses) -> SparseWaveforms:
        given = pulses.waveforms.shape[1]
        trained = len(self.pdfs.low)
        if given != trained:
            raise InputError(f"waveforms: have {given} samples, but the LLR was trained on {trained}")
        return SparseWaveforms.of(pulses.waveforms)

    def score(self, pulses: Pulses) -> np.ndarray:
        table = self._table
        samples = self._waveforms(pulses).arrays
        sums = np.empty(len(pulses))
        _sum_terms(samples, table.low, table.high, table.bins_per_amplitude, table.terms, sums)
        return table.empty_score + sums

    def density(self, label: int, column: int, amplitudes: np.ndarray) -> np.ndarray:
        """The PDF, of area one, of a class's amplitudes above zero in one time bin."""
        return self.pdfs.densities(np.array([column]), amplitudes)[label, 0]

    def histogram(
        self, pulses: Pulses, labels: np.ndarray, label: int, column: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The histogram behind a PDF, from the training events: its counts, edges and number of entries.

        The entries include those out of range, so the fit expects `density * entries * bin width` in a bin.
        A sparse time bin's histogram has its whole group and both classes.
        """
        pdfs = self.pdfs
        columns = pdfs.group == pdfs.group[column]
        both_classes = pdfs.outcome[label, column] == Outcome.SPARSE
        rows = np.flatnonzero((labels == label) | both_classes)
        waveforms = self._waveforms(pulses)
        counts = count_amplitudes(waveforms, labels, rows, pdfs.low, pdfs.high, pdfs.bins)[:, columns]
        entries = waveforms.column_sums(labels, rows)[0][:, columns]
        return counts.sum(axis=(0, 1)), pdfs.edges(column), int(entries.sum())

    def health(self) -> dict[str, int]:
        """How many PDFs, of both classes, had each outcome: emg, voigt, sparse and failed."""
        return {outcome.name.lower(): int((self.pdfs.outcome == outcome).sum()) for outcome in Outcome}

    def warn_of_failed_fits(self, where: str) -> None:
        """Warns if many fits failed. `where` names the energy bin."""
        health = self.health()
        tried = health["emg"] + health["voigt"] + health["failed"]
        if health["failed"] > max(_MOST_FAILED_FRACTION * tried, _MOST_FAILED_FITS):
            warnings.warn(
                f"{where}: {health['failed']} of the LLR's {tried} PDFs are in time bins whose amplitudes "
                "neither an exponentially modified Gaussian nor a Voigt describes. There the LLR uses only "
                "whether a sample is zero. Look at the amplitude histograms and the noise suppression.",
                DataWarning,
                stacklevel=2,
            )

    def save(self) -> State:
        arrays = vars(self.pdfs) | {"nuclear_prior": self.nuclear_prior}
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def load(cls, state: State) -> Self:
        stored: dict[str, Any] = {
            field.name: np.asarray(state[field.name]) for field in fields(AmplitudePdfs)
        }
        stored["bins"] = int(stored["bins"].item())
        stored["flat_share"] = stored["flat_share"].item()
        return cls(AmplitudePdfs(**stored), np.asarray(state["nuclear_prior"]).item())
