"""The trigger's efficiency in the limits."""

from dataclasses import replace

import numpy as np
import pytest
from sensitivity_toys import toy_detector, toy_forecast

from naipsd.core.curve import Curve
from naipsd.sensitivity.detector import Efficiency
from naipsd.sensitivity.measured import detector_of
from naipsd.storage.modelfile import load_model


def limits(trigger):
    detector = toy_detector(0.8, efficiency=Efficiency(0.6, 0.01, 0.7, 0.01))
    rows = toy_forecast(replace(detector, trigger=trigger)).limits()
    return np.array([[row[name] for name in row if name.endswith("limit_cm2")] for row in rows])


def curve(energy_kev, values):
    return Curve("trigger.csv", np.array(energy_kev, float), np.array(values, float), holds_above=True)


def test_a_loss_can_only_weaken_a_limit():
    full = limits(None)
    assert limits(curve([2], [1])) == pytest.approx(full, rel=1e-9, abs=0)
    assert (limits(curve([2, 3, 8], [0, 0, 0.95])) > full).all()
    # A quarter of the events is a quarter of the exposure. The last rows are of a modulation search.
    assert limits(curve([2], [0.25]))[-9:, 0] / full[-9:, 0] == pytest.approx(2)


def test_the_table_is_on_the_models_scale_and_moves_with_the_light_yield(small_run):
    model = load_model(small_run / "results" / "model.root")
    detector = detector_of(model, 59.5, curve([4, 12], [0, 1]))
    for crystal in (detector, detector.brighter(15)):
        assert crystal.trigger.means(crystal.bins_kev[0], "") == pytest.approx([0.5])
