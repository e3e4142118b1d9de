import ast
import sys
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT, run

PACKAGE = ROOT / "aurora_spark"
# From the bottom up. A module imports only from its own package and from earlier lines, so the engines share a line.
LAYERS = [
    ["release", "wording", "engines.interface"],
    ["errors"],
    ["runtime", "setting_values"],
    ["settings", "core", "tables.schema"],
    ["checks", "input", "lifts", "simulate"],
    ["methods", "text"],
    ["decision"],
    ["tables"],
    ["packing", "lifts.rollup"],
    ["fit", "report"],
    ["warehouse"],
    ["run"],
    ["engines.local", "engines.spark"],
    ["engines"],
    ["api"],
    ["simulate.figures"],
    ["cli"],
    ["__init__", "__main__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
# The only packages that may import each of these.
USERS = {
    "pyspark": {"engines.spark"},
    "delta": set(),
    "py4j": {"engines.spark"},
    "deltalake": {"engines.local"},
    "duckdb": {"engines.local"},
    "sqlglot": {"input"},
    "polars": set(),
}


def imports(path):
    """Those inside functions too, but not those that only a type checker makes."""
    tree = ast.parse(path.read_text())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING:")]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): set(imports(path)) for path in PACKAGE.rglob("*.py")
}


def layer(module):
    parts = module.removeprefix("aurora_spark.").split(".")
    return ".".join(parts[:2]) if ".".join(parts[:2]) in RANK else parts[0]


def test_every_import_points_down():
    assert set(map(layer, MODULES)) == set(RANK)
    upward = [
        (module, name)
        for module, names in MODULES.items()
        for name in names
        if name.startswith("aurora_spark.")
        and layer(name) != layer(module)
        and RANK[layer(name)] >= RANK[layer(module)]
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    def module_of(name):
        name = name.removeprefix("aurora_spark.")
        package = name.rpartition(".")[0]
        return next(one for one in (name, package, f"{package}.__init__") if one in MODULES)

    graph = {
        module: {module_of(n) for n in names if n.startswith("aurora_spark.")} for module, names in MODULES.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.parametrize("library", USERS)
def test_each_engines_libraries_stay_in_its_package(library):
    users = {layer(module) for module, names in MODULES.items() for name in names if name.split(".")[0] == library}
    assert users == USERS[library]


def test_the_numerical_layers_know_no_frames():
    numerical = (names for module, names in MODULES.items() if layer(module) in ("core", "methods"))
    assert not {name.split(".")[0] for names in numerical for name in names} & {"pandas", "pyarrow"}


def test_a_fit_on_pandas_needs_nothing_that_executors_may_lack():
    program = (
        "import sys, aurora_spark; from aurora_spark.simulate.ads import AdTraffic;"
        "print(aurora_spark.estimate_effects(AdTraffic(300).tables()[0].to_pandas()).n_units,"
        "{'pyspark', 'deltalake', 'polars', 'matplotlib', 'duckdb', 'sqlglot'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", program, cwd=ROOT) == (0, "300 set()\n")
