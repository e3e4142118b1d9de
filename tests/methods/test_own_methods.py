"""A `Method` of the user's own, in each form that `method=` takes."""

from dataclasses import dataclass

import numpy as np
import pytest

from aurora_spark import SettingsError, estimate_effects, estimate_means
from aurora_spark.core.passes import Pass
from aurora_spark.methods.base import Method, Model, Prediction
from tests.support import read_delta

Z = np.arange(60.0).reshape(20, 3)


@dataclass(frozen=True)
class Constant(Model):
    value: float

    def predict(self, block):
        return Prediction(np.full(len(block), self.value))


class GrandMean(Method):
    def fit(self, problem):
        total, count = yield Pass(lambda block: (block.filled.sum(), block.count.sum()))
        return Constant(total / count)


@dataclass(frozen=True)
class Shifted(GrandMean):
    shift: float = 0.0

    def fit(self, problem):
        return Constant((yield from super().fit(problem)).value + self.shift)


@pytest.mark.parametrize(
    ("method", "options", "shift"),
    [
        (GrandMean, None, 0),
        (GrandMean(), None, 0),
        (f"{__name__}:GrandMean", None, 0),
        (Shifted(2), None, 2),
        (Shifted(2), {"shift": 3}, 3),
        (Shifted, {"shift": "4"}, 4),
    ],
)
def test_as_a_class_an_instance_or_a_name(method, options, shift):
    np.testing.assert_allclose(estimate_means(Z, method, options=options).estimates, Z.mean() + shift)


def test_one_that_cannot_be_made_is_refused():
    with pytest.raises(SettingsError, match="Method cannot be made"):
        estimate_means(Z, Method)


def test_from_the_command_line(engine, cli, traffic, traffic_file, tmp_path):
    flags = ["--engine", engine, "--input", traffic_file, "--output", tmp_path, "--method", f"{__name__}:GrandMean"]
    assert cli("estimate", *flags)[0] == 0
    effects, expected = read_delta(tmp_path / "effects"), estimate_effects(traffic, method=GrandMean).effects
    assert set(effects["method"]) == {"GrandMean"}
    np.testing.assert_allclose(*(rows.groupby("metric")["estimate"].max() for rows in (effects, expected)))
