import ast
import sys

import pytest

from tests.support import ROOT, run

ALLOWED = {"core": {"core", "errors"}, "methods": {"core", "noise", "methods", "errors", "settings"}}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_numerical_layers_import_only_downwards(layer):
    names = [name.split(".") for path in (ROOT / "aurora_spark" / layer).rglob("*.py") for name in imports(path)]
    assert not {name[0] for name in names} & {"pyspark", "delta", "py4j", "pandas"}
    assert {name[1] for name in names if name[0] == "aurora_spark"} <= ALLOWED[layer]


def test_pandas_input_never_imports_pyspark():
    program = (
        "import sys, aurora_spark; from aurora_spark.simulate.ads import AdTraffic;"
        "print(aurora_spark.estimate_effects(AdTraffic(300).tables()[0].to_pandas()).n_units, 'pyspark' in sys.modules)"
    )
    assert run(sys.executable, "-c", program, cwd=ROOT) == (0, "300 False\n")
