import numpy as np
import pytest

from naipsd import InputError
from naipsd.search.expression import Condition

TABLE = {
    "timestamp_ns": 2**60 + np.arange(4),
    "energy_kev": np.array([1.0, 2.5, 4.0, np.nan]),
    "selected": np.array([True, True, False, True]),
}


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("selected and energy_kev < 3", [0, 1]),
        (" selected &&\n energy_kev ≤ 1 || !selected", [0, 2]),
        ("2 <= energy_kev < 4", [1]),
        ("not (selected or energy_kev != 4)", [2]),
        ("abs(-energy_kev + 3) / 2 < 1 * 0.6", [1, 2]),
        (f"timestamp_ns == {2**60 + 1}", [1]),
        ("selected == 0", [2]),
        ("selected == False", [2]),
        ("energy_kev / 0 > 1e300", [0, 1, 2]),
        ("true", [0, 1, 2, 3]),
    ],
)
def test_conditions_pick_their_rows(text, rows):
    assert np.flatnonzero(Condition(text, TABLE)(TABLE)).tolist() == rows


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("energy < 3", "did you mean 'energy_kev'"),
        ("energy_kev", "a number where true or false"),
        ("selected and 3", "a number where true or false"),
        ("selected & energy_kev < 3", "is not allowed"),
        ("energy_kev = 3", "is not a condition"),
        ("", "is not a condition"),
        ("print(1)", "is not allowed"),
        ("energy_kev.size > 1", "is not allowed"),
        ("energy_kev[0] > 1", "is not allowed"),
        ("9 ** 9 ** 9 > 1", "is not allowed"),
        ("'text' < energy_kev", "is not allowed"),
        ("9" * 30 + " > 1", "is not allowed"),
        ("(" * 900 + "selected" + ")" * 900, "is not a condition"),
        ("-" * 1900 + "1 > 0", "is not a condition"),
    ],
    ids=lambda value: value[:24],
)
def test_anything_else_is_refused_in_one_message(text, words):
    with pytest.raises(InputError, match=words):
        Condition(text, TABLE)(TABLE)
