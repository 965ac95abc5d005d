import ast
import inspect
from pathlib import Path
from typing import Any

import polyrobust as pr
import statespace_bridge as ssb

ROOT = Path(__file__).parent.parent
CORE = """errors checks clock formatting file_io polynomials enclosures formulas plants specs
controllers analysis verification design export identification symbolic plots"""
BRIDGE = """systems transfer_matrix families controllers regions lmi analysis verification
simulation plots export design maglev study cli"""
STUDY = "definition methods rows report workers points sweeps comparison from_logs"
LAYERS = [
    [f"polyrobust.{name}" for name in CORE.split()]
    + [f"statespace_bridge.{name}" for name in BRIDGE.split()],
    [f"statespace_bridge.study.{name}" for name in STUDY.split()],
]


def imports():
    for path in [*ROOT.glob("polyrobust/**/*.py"), *ROOT.glob("statespace_bridge/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    name = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                    yield path.relative_to(ROOT).with_suffix("").parts, name.split(".")


def test_imports_run_one_way():
    for source, target in imports():
        assert source[0] != "polyrobust" or target[0] != "statespace_bridge"
        for depth, layers in enumerate(LAYERS, start=2):
            here, there = ".".join(source[:depth]), ".".join(target[:depth])
            if here in layers and there in layers:
                assert layers.index(there) <= layers.index(here), f"{source} imports {target}"


def test_every_module_has_its_layer():
    for source, _ in imports():
        if source[1] != "__init__":
            assert ".".join(source[:2]) in LAYERS[0]
        if source[1] == "study":
            assert ".".join(source[:3]) in LAYERS[1]


def test_each_solver_is_called_in_one_place():
    for solver, place in (("quadprog", "qp"), ("cvxopt", "solver")):
        assert {source[-1] for source, target in imports() if target[0] == solver} == {place}


def test_no_public_function_takes_any():
    for module in (pr, pr.plots, pr.symbolic, ssb, ssb.plots, ssb.regions, ssb.maglev):
        for thing in (getattr(module, name) for name in module.__all__):
            members = [
                getattr(thing, n, None) for n in dir(thing) if n[0] != "_" or n == "__init__"
            ]
            for call in members if inspect.isclass(thing) else [thing]:
                if inspect.isfunction(call) or inspect.ismethod(call):
                    for argument in inspect.signature(call).parameters.values():
                        assert argument.annotation not in ("Any", Any), (thing, argument)
