import ast
import inspect
import re
from collections import Counter
from graphlib import TopologicalSorter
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


SOURCES = [*ROOT.glob("polyrobust/**/*.py"), *ROOT.glob("statespace_bridge/**/*.py")]
MODULES = [path for path in SOURCES if path.stem != "__init__"]
MOST_FILES = 15  # in one folder


def imports():
    for path in SOURCES:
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


def test_no_imports_form_a_circle():
    """Imports inside functions, and those for type checking, count too."""
    graph = {path.relative_to(ROOT).with_suffix("").parts: set() for path in MODULES}
    for source, target in imports():
        if source in graph:
            graph[source] |= {tuple(target), tuple(target[:-1])} & set(graph)
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_manual_lists_the_layers_in_the_same_order():
    page = (ROOT / "docs/architecture.md").read_text()
    layers = page[page.index("## Layers") : page.index("## The main ideas")]
    first_cells = re.findall(r"^\| (`.*?) \|", layers, flags=re.M)
    listed = [name for cell in first_cells for name in re.findall(r"`(\w+)/?`", cell)]
    assert listed == [layer.split(".")[1] for layer in reversed(LAYERS[0])]


def test_files_and_classes_have_distinct_names():
    trees = [ast.parse(path.read_text()) for path in MODULES]
    classes = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    for names in (classes, [path.name for path in MODULES]):
        assert [name for name, count in Counter(names).items() if count > 1] == []


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in MODULES).values()) <= MOST_FILES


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
