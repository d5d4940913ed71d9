"""The spectrum of the energies that a digitiser computed, in a list file without traces."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from naipsd.calibration.energy_scale.spectrum import saturation_onset
from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_CHANNELS
from naipsd.formats.addresses import pack_address, unpack_address
from naipsd.formats.spectra.recorded import NOT_A_SPECTRUM, Recorded, from_channels
from naipsd.settings.reading import Format, ReadOptions

_ENERGIES = 1 << 16  # the boards give an energy 16 bits at most
_MIN_SPECTRUM_BINS = 256
_MAX_CHANNELS_LISTED = 32


@dataclass
class _ChannelSpectrum:
    counts: np.ndarray = field(default_factory=lambda: np.zeros(_ENERGIES, np.int64))
    saturated: np.ndarray = field(default_factory=lambda: np.zeros(_ENERGIES, np.int64))
    first_ns: float = np.inf
    last_ns: float = -np.inf

    def add(self, hits: Hits, rows: np.ndarray) -> None:
        energy = hits.energy[rows].clip(0, _ENERGIES - 1)
        self.counts += np.bincount(energy, minlength=_ENERGIES)
        self.saturated += np.bincount(energy[hits.out_of_range[rows]], minlength=_ENERGIES)
        self.first_ns = min(self.first_ns, float(hits.timestamp_ns[rows].min()))
        self.last_ns = max(self.last_ns, float(hits.timestamp_ns[rows].max()))


def raw_format(path: Path) -> Format | None:
    """The format of raw hits that the file has, if any."""
    from naipsd.formats.registry import recognise

    try:
        if path.is_file() and path.stat().st_size:
            return recognise(path, ReadOptions())
    except (InputError, OSError):
        pass
    return None


def _histogram_channels(path: Path, format_name: Format) -> dict[str, _ChannelSpectrum]:
    """Each channel's spectrum, by BOARD.CHANNEL."""
    from naipsd.formats.registry import read_hits

    spectra: dict[str, _ChannelSpectrum] = {}
    for hits in read_hits([path], ReadOptions()):
        if len(hits.samples):
            raise InputError(f"{path}: holds {format_name} hits with traces, {NOT_A_SPECTRUM}")
        addresses = pack_address(hits.board, hits.channel)
        for address in np.unique(addresses).tolist():
            board, channel = unpack_address(address)
            label = f"{board}.{channel}"
            if label not in spectra:
                spectra[label] = _ChannelSpectrum()
            if len(spectra) > MAX_CHANNELS:
                raise InputError(f"{path}: has hits of over {MAX_CHANNELS} channels, so it is damaged")
            spectra[label].add(hits, addresses == address)
    return spectra


def _choose_channel(spectra: dict[str, _ChannelSpectrum], path: Path, name: str | None) -> _ChannelSpectrum:
    matches = []
    for label, spectrum in spectra.items():
        _, _, channel = label.partition(".")
        if name in (None, label, channel):
            matches.append(spectrum)
    if len(matches) != 1:
        problem = f"has no single channel '{name}'" if name else f"is a list of {len(spectra)} channels"
        labels = ", ".join(list(spectra)[:_MAX_CHANNELS_LISTED])
        raise InputError(f"{path}: {problem}; write {path}:BOARD.CHANNEL with one of {labels}")
    return matches[0]


def read_list(path: Path, name: str | None, format_name: Format) -> Recorded:
    """`name` is CHANNEL or BOARD.CHANNEL. The live time is that from the first hit to the last."""
    spectrum = _choose_channel(_histogram_channels(path, format_name), path, name)
    if not spectrum.counts[1:].any():
        raise InputError(f"{path}: is a list with neither traces nor energies")
    highest_energy = int(np.flatnonzero(spectrum.counts)[-1])
    bins = max(2 ** highest_energy.bit_length(), _MIN_SPECTRUM_BINS)
    duration_s = (spectrum.last_ns - spectrum.first_ns) / 1e9
    recorded = from_channels(spectrum.counts[:bins].astype(float), duration_s or None)
    onset = saturation_onset(np.arange(_ENERGIES), spectrum.saturated, spectrum.counts)
    return replace(recorded, saturated_above=onset)
