"""LLR: the sum over time bins of the log-likelihood ratio of the amplitude. Higher is more nuclear."""

import warnings
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import DataWarning, InputError
from naipsd.discriminants.llr.amplitude_histograms import count_amplitudes
from naipsd.discriminants.llr.amplitude_pdfs import AmplitudePdfs, Outcome
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses
from naipsd.pulses.sparse import SparseWaveforms
from naipsd.settings.paper_methods import Llr

_MANY_FAILED = 0.1  # of the fits that were tried
_FEW_FITS = 10


@kernel
def _sum_terms(
    samples: tuple[np.ndarray, np.ndarray, np.ndarray],
    ranges: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
) -> None:
    """What the samples above zero add to the score of an empty waveform; see `LikelihoodRatio._tables`."""
    offsets, column, value = samples
    outside = terms.shape[1] - 2
    for event in range(len(sums)):
        total = 0.0
        for entry in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            at, amplitude = column[entry], value[entry]
            inside = (amplitude >= ranges[at, 0]) & (amplitude <= ranges[at, 1])
            place = (amplitude - ranges[at, 0]) * ranges[at, 2] + 0.5 if inside else outside
            node = np.int64(place)
            below, above = terms[at, np.uint64(node)], terms[at, np.uint64(node + 1)]
            total += below + (place - node) * (above - below)
        sums[event] = total


@dataclass(frozen=True)
class LikelihoodRatio:
    """The paper's equations 3 to 5. Their denominators cancel, which leaves the ratios and the priors."""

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
    def _tables(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The score of an empty waveform, each column's range and bins per unit amplitude, and its terms.

        A row of terms has the histogram's bins with the first and last repeated, and then, twice, the term
        for an amplitude out of range.
        """
        pdfs = self.pdfs
        zero = np.log(pdfs.zero_probability[1] / pdfs.zero_probability[0])
        above_zero = np.log((1 - pdfs.zero_probability[1]) / (1 - pdfs.zero_probability[0]))
        terms = np.repeat((above_zero - zero)[:, None], pdfs.bins + 4, axis=1)
        distinct = np.flatnonzero(pdfs.outcome[0] < Outcome.SPARSE)
        electron, nuclear = pdfs.log_shapes(distinct)
        terms[distinct, :-2] += np.pad(nuclear - electron, ((0, 0), (1, 1)), mode="edge")
        empty = zero.sum() + len(zero) * np.log(self.nuclear_prior / (1 - self.nuclear_prior))
        return empty, np.stack([pdfs.low, pdfs.high, pdfs.bins / (pdfs.high - pdfs.low)], axis=1), terms

    def _waveforms(self, pulses: Pulses) -> SparseWaveforms:
        given, trained = pulses.waveforms.shape[1], len(self.pdfs.low)
        if given != trained:
            raise InputError(f"waveforms: have {given} samples, but the LLR was trained on {trained}")
        return SparseWaveforms.of(pulses.waveforms)

    def score(self, pulses: Pulses) -> np.ndarray:
        empty, ranges, terms = self._tables
        sums = np.empty(len(pulses))
        _sum_terms(self._waveforms(pulses).arrays, ranges, terms, sums)
        return empty + sums

    def density(self, label: int, column: int, amplitudes: np.ndarray) -> np.ndarray:
        """The PDF, of area one, of a class's amplitudes above zero in one time bin."""
        return self.pdfs.densities(np.array([column]), amplitudes)[label, 0]

    def histogram(
        self, pulses: Pulses, labels: np.ndarray, label: int, column: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Counts and edges behind a PDF, given the training events, and the entries with those out of range.

        The fit expects `density * entries * bin width`. A sparse time bin's histogram has its whole group
        and both classes.
        """
        pdfs = self.pdfs
        columns = pdfs.group == pdfs.group[column]
        rows = np.flatnonzero((labels == label) | (pdfs.outcome[label, column] == Outcome.SPARSE))
        waveforms = self._waveforms(pulses)
        counts = count_amplitudes(waveforms, labels, rows, pdfs.low, pdfs.high, pdfs.bins)[:, columns]
        entries = waveforms.column_sums(labels, rows)[0][:, columns]
        return counts.sum(axis=(0, 1)), pdfs.edges(column), int(entries.sum())

    def health(self) -> dict[str, int]:
        """How many PDFs, of both classes, had each outcome: emg, voigt, sparse and failed."""
        return {outcome.name.lower(): int((self.pdfs.outcome == outcome).sum()) for outcome in Outcome}

    def warn_of_failed_fits(self, where: str) -> None:
        """`where` names the energy bin."""
        health = self.health()
        tried = health["emg"] + health["voigt"] + health["failed"]
        if health["failed"] > max(_MANY_FAILED * tried, _FEW_FITS):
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
        stored |= {"bins": int(stored["bins"].item()), "flat_share": stored["flat_share"].item()}
        return cls(AmplitudePdfs(**stored), np.asarray(state["nuclear_prior"]).item())
