"""One PMT's single photoelectron, however it was obtained."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from naipsd.calibration.photoelectron.channel import Channel
from naipsd.pulses.response import PmtResponse

# Choices, for a photoelectron whose height and charge are given in the settings.
_ASSUMED_SPREAD = 0.35
_ASSUMED_FALL_OVER_RISE = 3


class UnresolvedError(Exception):
    """The traces show no single photoelectron; the message says why."""


@dataclass(frozen=True)
class Photoelectron:
    height_adc: float
    charge_adc: float
    charge_spread: float
    shape: np.ndarray  # sums to 1
    details: dict[str, Any]  # of the fit, for the report

    def pmt_response(self, name: str, channel: Channel, delay_ns: float) -> PmtResponse:
        return PmtResponse(
            name=name,
            readout=channel.readout,
            noise_adc=channel.noise_adc,
            delay_ns=delay_ns,
            height_adc=self.height_adc,
            charge_adc=self.charge_adc,
            charge_spread=self.charge_spread,
            shape=tuple(self.shape.tolist()),
        )


def fit_summary(photoelectron: Photoelectron | str) -> dict[str, Any]:
    """A PMT's entry under `fits`, from its photoelectron or from the reason why it has none."""
    if isinstance(photoelectron, str):
        return {
            "height_adc": None,
            "charge_adc": None,
            "charge_spread": None,
            "measured": False,
            "problems": [photoelectron],
            "healthy": False,
        }
    return {
        "height_adc": photoelectron.height_adc,
        "charge_adc": photoelectron.charge_adc,
        "charge_spread": photoelectron.charge_spread,
        **photoelectron.details,
        "healthy": not photoelectron.details.get("problems"),
    }


def assumed_photoelectron(height_adc: float, charge_adc: float) -> Photoelectron:
    """An exponential rise and fall that have this height and charge."""
    width_samples = charge_adc / height_adc
    lags = np.arange(-int(width_samples) - 1, int(4 * width_samples) + 2)
    distance = np.where(lags < 0, -_ASSUMED_FALL_OVER_RISE * lags, lags)
    trial_decays = np.geomspace(0.05, 2 * width_samples, 200)
    trial_widths = np.exp(-distance / trial_decays[:, None]).sum(axis=1)
    decay_samples = np.interp(width_samples, trial_widths, trial_decays)
    shape = np.exp(-distance / decay_samples)
    return Photoelectron(height_adc, charge_adc, _ASSUMED_SPREAD, shape / shape.sum(), {"measured": False})
