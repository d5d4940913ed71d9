"""The settings of a search, and the tables that they name."""

import numpy as np
import pytest
from pydantic import ValidationError
from sensitivity_toys import toy_detector, toy_forecast

from naipsd import InputError
from naipsd.sensitivity.inputs import read_inputs
from naipsd.settings.sensitivity import Sensitivity


def inputs_with(tmp_path, key, text, **others):
    path = tmp_path / "table.csv"
    path.write_text(text, encoding="utf-8")
    return read_inputs(Sensitivity(**{key: str(path)}, **others))


@pytest.mark.parametrize(
    "text",
    [
        "energy_kev,background_dru\n1,3.5\n3,1.5\n5,1.5\n",
        "\ufeffEnergy keV;Background DRU\r\n1;3,5\r\n3;1,5\r\n5;1,5\r\n",
        "# a model\nenergy_kev  dru\n1  3.5\n3\t1.5\n5  1.5\n",
        "Background model,\nMarch,\n,\nenergy_kev,dru\n1,3.5\n3,1.5\n5,1.5\n",
        "e_low_kev,e_high_kev,rate_dru\n1,3,2.5\n3,5,1.5\n",
    ],
)
def test_a_background_table_at_points_or_in_bins(tmp_path, text):
    background = inputs_with(tmp_path, "background_dru", text).background
    assert background.means(np.array([1.0, 3, 5]), "") == pytest.approx([2.5, 1.5])
    with pytest.raises(InputError, match=r"covers 1 to 5 keV, but the search runs from 1 to 6"):
        background.means(np.array([1.0, 6]), "sensitivity.window_kev")


def test_tables_set_the_limit_as_numbers_do_and_bound_the_default_window(tmp_path):
    (tmp_path / "b.csv").write_text("energy_kev,background_dru\n0,0.72\n12,0.72\n")
    (tmp_path / "e.csv").write_text("energy_kev,efficiency\n3,0.25\n4,0.25\n")
    tables = {"background_dru": str(tmp_path / "b.csv"), "efficiency": str(tmp_path / "e.csv")}
    limits = []
    for changes in (tables, {"window_kev": [3, 12]}):
        forecast = toy_forecast(toy_detector(0.7), **changes)
        limits.append(forecast.search(forecast.signals([50])).limits("photon", True).limit_cm2)
    assert limits[0] / limits[1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("background_dru", "", "needs a row of column names"),
        ("background_dru", "1,2\n3,4\n", "has no column 'background_dru'"),
        ("background_dru", "energy_kev,dru\n1,2\n2,x\n", "line 3: dru: 'x' is not a number"),
        ("background_dru", "energy_kev,dru\n1,2\n2,-1\n", "line 3: dru: -1 is not between"),
        ("background_dru", "energy_kev,dru\n2,2\n1,1\n", "line 3: its energy is not above"),
        ("background_dru", "energy_kev,dru\n1,2,5\n", "line 2: has more cells"),
        ("background_dru", "e_low_kev,e_high_kev,dru\n1,2,1\n3,4,1\n", "line 3: its bin does not start"),
        ("background_dru", "energy_kev,dru\n1,2\n#REF!,1\n", "line 3: '#REF!' is not a number"),
        ("efficiency", "energy_kev,efficiency\n1,65\n", "line 2: efficiency: 65 is not between 0 and 1"),
        ("sodium_quenching", "recoil_kev,quenching\n10,0.1\n20,15\n", "line 3: its factor is in percent"),
        ("sodium_quenching", "recoil_kev,quenching\n10,nan\n", "has no quenching factor"),
        ("amplitudes", "energy_min,energy_max\n1,2\n", "has no column 'dama_amplitude'"),
    ],
)
def test_a_bad_table_is_refused_by_file_and_line(tmp_path, key, text, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        inputs_with(tmp_path, key, text)


def test_a_quenching_table_is_moved_to_the_anchor_of_the_search(tmp_path):
    text = "recoil_kev,quenching,anchor_kev\n100,0.22,662\n3,nan,662\n100,0.24,662\n25,0.115,662\n"
    curve = inputs_with(tmp_path, "sodium_quenching", text).quenching["Na-23"]
    recoil_kev = np.array([1.0, 50, 500])
    assert curve.light_kev(recoil_kev) / recoil_kev == pytest.approx([0.1, 0.02**0.5, 0.2], rel=2e-3)


def test_the_published_files_are_read_as_they_are(data):
    folder = data / "sensitivity"
    files = {"iodine_quenching": "CosineIQF.csv", "amplitudes": "AmplitudeSpectrum.csv"}
    inputs = read_inputs(Sensitivity(**{key: str(folder / name) for key, name in files.items()}))
    assert inputs.quenching["I-127"].light_kev(np.array(20.0)) == pytest.approx(20 * 0.055, rel=0.01)
    dama, cosine = inputs.amplitudes
    assert (dama.title, *dama.bins_kev[1], dama.values[1]) == ("DAMA/LIBRA", 1, 1.5, 0.02566064)
    assert cosine.errors[:, 0] == pytest.approx([0.0213428, 0.0216418], rel=1e-5)


def test_numbers_names_and_files_are_told_apart():
    settings = Sensitivity(background_dru="1e-1", sodium_quenching="COSINE-100", iodine_quenching="my.csv")
    assert (settings.background_dru, settings.tables()) == (0.1, {"iodine_quenching": "my.csv"})
    assert Sensitivity(background_dru="0,5").background_dru == 0.5
    for wrong in ({"background_dru": 0}, {"background_dru": "nan"}, {"iodine_quenching": "measured"}):
        with pytest.raises(ValidationError):
            Sensitivity(**wrong)
    with pytest.raises(InputError, match="there is no `beam` run"):
        read_inputs(Sensitivity(sodium_quenching="measured"))
