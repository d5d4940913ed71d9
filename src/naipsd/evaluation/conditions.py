"""Whether the classes differ in what is not pulse shape, and traces in which they no longer do."""

from dataclasses import dataclass, replace

import numpy as np

from naipsd.calibration.gain.measurement import found_share, size_of_pulses
from naipsd.calibration.stray_light.afterglow import prompt_events
from naipsd.evaluation.auc import auc_of
from naipsd.evaluation.checks import Check
from naipsd.pulses.containers import Traces
from naipsd.pulses.lone_pulses import find_lone_pulses
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse, PmtResponse
from naipsd.settings.pulses import Integration

# Less than these moves no AUC by a hundredth: stray photoelectrons in a trace, and ratios of noise and gain.
_AFTERGLOW_PE, _NOISE_SHARE, _GAIN_SHARE = 0.03, 0.03, 0.04
# A baseline or a pulse's place counts if it sets the classes this far from an AUC of 0.5. The place must also
# differ by some samples, since a pulse's own shape moves it.
_TELLING_AUC, _PLACE_SAMPLES = 0.2, 3
_MEDIAN_ERROR = 1.2533 / 1.349  # of a median, per interquartile range and root of the events
_UNITS = {
    "afterglow": "kHz",
    "noise": "ADC counts",
    "gain": "",
    "baseline": "ADC counts",
    "trace position": "ns",
}


@dataclass(frozen=True)
class Difference:
    """One condition of one PMT, in each class."""

    cause: str
    pmt: int
    electron: float
    nuclear: float
    error: float  # of their difference
    notable: bool  # by its size alone

    @property
    def pull(self) -> float:
        return abs(self.nuclear - self.electron) / max(self.error, 1e-12)

    def in_words(self, response: CrystalResponse) -> str:
        nuclear, electron = (
            f"{value:.5g}" if self.cause == "baseline" else f"{value:.3g}"
            for value in (self.nuclear, self.electron)
        )
        name, nuclear = response.pmts[self.pmt].name, f"{nuclear} {_UNITS[self.cause]}".strip()
        return f"{self.cause} of {name}, {nuclear} with the nuclear and {electron} with the electron recoils"


def _medians(values: np.ndarray, labels: np.ndarray) -> tuple[float, float, float]:
    low, middle, high = np.transpose(
        [np.quantile(values[labels == label], [0.25, 0.5, 0.75]) for label in (0, 1)]
    )
    error = _MEDIAN_ERROR * np.linalg.norm((high - low) / np.sqrt(np.bincount(labels)))
    return float(middle[0]), float(middle[1]), float(error)


def _noise(values: np.ndarray, labels: np.ndarray) -> tuple[float, float, float]:
    """Mean squares, as rounding makes a median jump; without the traces that hold a stray pulse."""
    classes = [values[labels == label] for label in (0, 1)]
    classes = [own[own <= 1.6 * np.median(own)] for own in classes]
    electron, nuclear = (float(np.sqrt(np.mean(own**2))) for own in classes)
    return electron, nuclear, float(np.sqrt(sum(own.var() / len(own) for own in classes)))


def _of_photoelectrons(
    traces: Traces, labels: np.ndarray, prompt: np.ndarray, index: int, response: CrystalResponse
) -> list[Difference]:
    pmt, gain = response.pmts[index], traces.gains[:, index]
    lone = find_lone_pulses(traces, index, response.pmts, response.sample_ns)
    counts, watched_ms = (
        np.bincount(labels[prompt], own[prompt], 2)
        for own in (lone.early, 1e-6 * lone.early_ns * found_share(pmt, gain))
    )
    found = []
    if watched_ms.all():
        rates_khz = counts / watched_ms
        error_khz = np.sqrt((counts.sum() + 1) / watched_ms.prod())  # were the rates the same
        notable = np.ptp(rates_khz) * 1e-6 * response.recorded_ns > _AFTERGLOW_PE
        found.append(
            Difference(
                "afterglow", index, float(rates_khz[0]), float(rates_khz[1]), float(error_khz), bool(notable)
            )
        )
    corrected_pe = lone.charge_pe / gain[lone.event]
    sizes, errors = np.transpose(
        [size_of_pulses(corrected_pe[labels[lone.event] == label], pmt) for label in (0, 1)]
    )
    if np.isfinite(sizes).all():
        sizes, errors = sizes / (pmt.lone_size or 1.0), errors / (pmt.lone_size or 1.0)
        notable = sizes.max() / sizes.min() > 1 + _GAIN_SHARE
        found.append(
            Difference(
                "gain", index, float(sizes[0]), float(sizes[1]), float(np.linalg.norm(errors)), bool(notable)
            )
        )
    return found


def compare_conditions(
    traces: Traces, labels: np.ndarray, response: CrystalResponse, settings: Integration
) -> list[Difference]:
    """Every condition that can be measured in both classes. A gain is what is left after following it."""
    if len(np.unique(labels)) < 2:
        return []
    labels, measured = labels.astype(np.int64), measure(traces, response, settings)
    charge_pe, found = measured.charge_pe.sum(axis=1), []
    # Where the charge is the same, so that the trigger's walk is too.
    low, high = np.transpose([np.quantile(charge_pe[labels == label], [0.3, 0.95]) for label in (0, 1)])
    alike = (charge_pe >= low.max()) & (charge_pe <= high.min())
    for index in range(len(response.pmts)):
        hit = traces.length[:, index] > 0
        if len(np.unique(labels[hit])) < 2:
            continue
        electron, nuclear, error = _noise(measured.noise_adc[hit, index], labels[hit])
        notable = abs(nuclear - electron) > _NOISE_SHARE * min(nuclear, electron)
        found.append(Difference("noise", index, electron, nuclear, error, notable))
        for cause, values, rows, least in (
            ("baseline", measured.baseline_adc[:, index], hit, 0.0),
            (
                "trace position",
                -measured.first_sample_ns[:, index],
                hit & alike,
                _PLACE_SAMPLES * response.sample_ns,
            ),
        ):
            if len(np.unique(labels[rows])) == 2:
                electron, nuclear, error = _medians(values[rows], labels[rows])
                telling = abs(auc_of(values[rows], labels[rows]).value - 0.5) > _TELLING_AUC
                found.append(
                    Difference(
                        cause, index, electron, nuclear, error, telling and abs(nuclear - electron) > least
                    )
                )
        if response.counted:
            found += _of_photoelectrons(traces, labels, prompt_events(charge_pe), index, response)
    return found


def unlike(differences: list[Difference], sigma: float) -> list[Difference]:
    """Those to act on. A cause that is clear in the PMTs together counts in each where it is of any size."""
    failed = []
    for cause in _UNITS:
        own = [each for each in differences if each.cause == cause and each.notable]
        signed = [np.sign(each.nuclear - each.electron) * each.pull for each in own]
        if own and max(abs(sum(signed)) / np.sqrt(len(own)), *map(abs, signed)) > sigma:
            failed += own
    return failed


def conditions_check(differences: list[Difference], response: CrystalResponse, sigma: float) -> Check:
    """Its value is the largest difference, in units of its error."""
    failed = unlike(differences, sigma)
    if not failed:
        causes = ", ".join(dict.fromkeys(each.cause for each in differences)) or "nothing"
        pull = max((each.pull for each in differences if each.notable), default=0.0)
        return Check(
            "run_conditions", pull, 1.0, True, f"The classes were recorded alike; compared: {causes}."
        )
    causes = "; ".join(each.in_words(response) for each in failed)
    message = (
        f"The classes differ in more than pulse shape: {causes}. "
        "Methods can learn that, so quote conditions_matched, and do not apply this model to other runs."
    )
    return Check("run_conditions", max(each.pull for each in failed), 1.0, False, message)


def _with_afterglow(
    signal: np.ndarray, per_sample: float, pmt: PmtResponse, gain: np.ndarray, rng: np.random.Generator
) -> None:
    shape = np.array(pmt.shape)
    event = np.repeat(np.arange(len(signal)), rng.poisson(per_sample * signal.shape[1], len(signal)))
    order = max(pmt.charge_spread, 0.05) ** -2
    charge_adc = rng.gamma(order, pmt.charge_adc / order, len(event)) * gain[event]
    places = rng.integers(signal.shape[1], size=len(event))[:, None] + np.arange(len(shape)) - shape.argmax()
    inside = (places >= 0) & (places < signal.shape[1])
    np.add.at(
        signal, (event[:, None], places.clip(0, signal.shape[1] - 1)), inside * np.outer(charge_adc, shape)
    )


def equalised(
    traces: Traces,
    labels: np.ndarray,
    failed: list[Difference],
    response: CrystalResponse,
    rng: np.random.Generator,
) -> Traces:
    """The calmer class gets the other's afterglow and noise, and each class is corrected for its own gain.

    Baselines and the pulse's place need nothing here: each is measured and taken out of every trace.
    """
    raw, gain, afterglow_hz = traces.raw.copy(), traces.gains.copy(), traces.afterglows_hz.copy()
    for each in failed:
        pmt, rows = response.pmts[each.pmt], np.flatnonzero(labels == (each.nuclear < each.electron))
        less, more = sorted((each.electron, each.nuclear))
        added = np.zeros((len(rows), raw.shape[2]), np.float32)
        if each.cause == "afterglow":
            _with_afterglow(added, (more - less) * 1e-6 * response.sample_ns, pmt, gain[rows, each.pmt], rng)
            afterglow_hz[:, each.pmt] = 1e3 * more
        elif each.cause == "noise":
            # Rounding again adds a twelfth, unless the noise is too small to cross a step.
            rounding = (raw.dtype.kind != "f") * min(1 / 12, (more**2 - less**2) / 2)
            added += np.sqrt(more**2 - less**2 - rounding) * rng.standard_normal(added.shape, np.float32)
        elif each.cause == "gain":
            gain[:, each.pmt] *= np.where(labels == 1, each.nuclear, each.electron)
        changed = raw[rows, each.pmt] + pmt.readout.sign * added
        if raw.dtype.kind != "f":
            limits = np.iinfo(raw.dtype)
            changed = changed.round().clip(limits.min, limits.max)
        raw[rows, each.pmt] = changed
    return replace(traces, raw=raw, gain=gain, afterglow_hz=afterglow_hz)


def shared_window_ns(window_ns: float, failed: list[Difference]) -> float:
    """A pulse that starts later in its trace is cut off sooner, so this ends where both classes have data."""
    shifts_ns = [abs(each.nuclear - each.electron) for each in failed if each.cause == "trace position"]
    return max(window_ns - max(shifts_ns, default=0.0), window_ns / 4)
