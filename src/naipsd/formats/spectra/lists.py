"""The spectrum of a digitiser's own energies, in a list file without traces."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from naipsd.calibration.energy_scale.spectrum import saturation_onset
from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_CHANNELS
from naipsd.formats.spectra.recorded import NOT_A_SPECTRUM, Recorded, of_channels
from naipsd.settings.reading import Format, ReadOptions

_ENERGIES = 1 << 16


@dataclass
class _Channel:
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
    from naipsd.formats.registry import recognise

    try:
        return recognise(path, ReadOptions()) if path.is_file() and path.stat().st_size else None
    except (InputError, OSError):
        return None


def read_list(path: Path, name: str | None, raw: Format) -> Recorded:
    """`name` is CHANNEL or BOARD.CHANNEL. The live time is that from the first hit to the last."""
    from naipsd.formats.registry import read_hits

    channels: dict[str, _Channel] = {}
    for hits in read_hits([path], ReadOptions()):
        if len(hits.samples):
            raise InputError(f"{path}: holds {raw} hits with traces, {NOT_A_SPECTRUM}")
        keys = hits.board.astype(np.int64) << 16 | hits.channel
        for key in np.unique(keys):
            label = f"{key >> 16}.{key & 0xFFFF}"
            if label not in channels:
                channels[label] = _Channel()
            if len(channels) > MAX_CHANNELS:
                raise InputError(f"{path}: has hits of over {MAX_CHANNELS} channels, so it is damaged")
            channels[label].add(hits, keys == key)
    chosen = [one for label, one in channels.items() if name in (None, label, label.partition(".")[2])]
    if len(chosen) != 1:
        fault = f"has no single channel '{name}'" if name else f"is a list of {len(channels)} channels"
        raise InputError(
            f"{path}: {fault}; write {path}:BOARD.CHANNEL with one of {', '.join(list(channels)[:32])}"
        )
    (channel,) = chosen
    if not channel.counts[1:].any():
        raise InputError(f"{path}: is a list with neither traces nor energies")
    size = max(1 << int(np.flatnonzero(channel.counts)[-1]).bit_length(), 256)
    spectrum = of_channels(
        channel.counts[:size].astype(float), (channel.last_ns - channel.first_ns) / 1e9 or None
    )
    onset = saturation_onset(np.arange(_ENERGIES), channel.saturated, channel.counts)
    return Recorded(spectrum.edges, spectrum.counts, spectrum.live_time_s, onset)
