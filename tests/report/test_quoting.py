import numpy as np
import pytest

from aurora_spark.report import quoting

NONE = (np.nan,) * 3
NAMES = ("lift", "lift_lower", "lift_upper", "raw_lift", "raw_lift_lower", "raw_lift_upper")


@pytest.mark.parametrize(
    ("pooled", "own", "side", "expected"),
    [
        ((0.11, 0.08, 0.14), (-0.49, -0.9, 1.6), 1, ("lift", False, False)),
        ((0.11, 0.08, 0.14), (0.12, 0.05, 0.19), 1, ("lift", True, False)),
        ((0.3, 0.0, 0.39), (0.36, 0.33, 0.4), 1, ("raw_lift", True, True)),
        ((0.05, 0.01, 0.2), (-0.01, -0.03, 0.01), 1, ("lift", True, True)),
        (NONE, (0.12, 0.05, 0.19), 0, ("raw_lift", True, False)),
        (NONE, (0.5, -0.5, 3.5), 0, (None, False, False)),
        ((0.02, -0.1, 0.1), NONE, 0, ("lift", False, False)),
    ],
)
def test_an_own_lift_is_quoted_only_if_it_is_the_more_precise_and_fits_the_verdict(pooled, own, side, expected):
    found = quoting.choose(dict(zip(NAMES, np.array([[*pooled, *own]]).T, strict=True)), np.array([side]))
    quote = dict(enumerate(quoting.QUOTES)).get(found["quote"].item())
    assert (quote, found["is_precise"].item(), found["disagree"].item()) == expected
