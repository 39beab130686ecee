"""Imports run one way, and no file uses another's private members."""

import ast
import graphlib
import inspect
from importlib.util import resolve_name
from pathlib import Path

import pytest

from torchbar import fit_network
from torchbar.estimator import NetworkEstimator
from torchbar.options import Options
from training.newton.module import NetworkModule

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
    for package in ("torchbar", "training")
    for path in (ROOT / package).rglob("*.py")
}
# Each part may import only those before it.
ORDERS = {
    "torchbar": "checks support process hawkes simulate loss families events reading data "
    "continuous options diagnostics background transmission networks forecasting binary counts fit "
    "selection estimator plots api __init__",
    "torchbar.binary": "solver evidence phases assessment __init__",
    "training": "runs newton gradient report commands fit inspect predict backtest __main__ "
    "__init__",
    "torchbar.reading": "words request trials values counts formats times layouts sources __init__",
}


def imports(module):
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for alias in node.names:
                options = (
                    f"{base}.{alias.name}",
                    f"{base}.{alias.name}.__init__",
                    f"{base}.__init__",
                )
                yield next((name for name in options if name in SOURCES), base)


def test_no_cycles():
    graph = {module: set(imports(module)) & set(SOURCES) for module in SOURCES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


@pytest.mark.parametrize("package", ORDERS)
def test_parts_import_only_those_below(package):
    def level(module):
        return ORDERS[package].split().index(module.removeprefix(f"{package}.").split(".")[0])

    inside = {module for module in SOURCES if module.startswith(f"{package}.")}
    assert not [(a, b) for a in inside for b in inside & set(imports(a)) if level(b) > level(a)]


def test_the_library_knows_nothing_of_the_commands():
    used = {name.split(".")[0] for m in SOURCES if m.startswith("torchbar") for name in imports(m)}
    assert not used & {"training", "pytorch_lightning", "yaml", "jsonargparse", "argparse"}


def foreign_private_names(module):
    nodes = list(ast.walk(SOURCES[module]))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in attributes} | {n.name for n in nodes if isinstance(n, ast.alias)}
    own |= {"_asdict", "_fields", "_replace"}  # a named tuple's, which are public
    return {name for name in used - own if name[0] == "_" and name[:2] != "__"}


def test_private_names_stay_in_their_file():
    assert not {module: names for module in SOURCES if (names := foreign_private_names(module))}


def test_the_top_of_training_holds_only_what_is_run():
    names = {path.stem for path in (ROOT / "training").glob("*.py")}
    assert names == {"__init__", "__main__", "fit", "inspect", "predict", "backtest"}


@pytest.mark.parametrize("public", [fit_network, NetworkEstimator, NetworkModule])
def test_the_public_signatures_have_the_options_and_their_defaults(public):
    options, found = (inspect.signature(each).parameters for each in (Options, public))
    others = "data", "progress", "p_range"
    given = {name: each.default for name, each in found.items() if name not in others}
    assert given == {name: options[name].default for name in given}
    assert set(options) - set(given) == {"refinements"}
