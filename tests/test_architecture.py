import ast
from pathlib import Path

ROOT = Path(__file__).parent.parent
CORE = "errors checks algebra model analysis design export symbolic drawing plots"
BRIDGE = """threads realisation system feedback norms regions lmi search bernstein verification
nonlinear simulation plots export design maglev study"""
LAYERS = [f"polyrobust.{name}" for name in CORE.split()]
LAYERS += [f"statespace_bridge.{name}" for name in BRIDGE.split()]


def imports():
    for path in [*ROOT.glob("polyrobust/**/*.py"), *ROOT.glob("statespace_bridge/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    name = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                    yield path.relative_to(ROOT).with_suffix("").parts, name.split(".")


def test_imports_run_one_way():
    for source, target in imports():
        here, there = ".".join(source[:2]), ".".join(target[:2])
        assert source[0] != "polyrobust" or target[0] != "statespace_bridge"
        if there in LAYERS and source[1] != "__init__":
            assert LAYERS.index(there) <= LAYERS.index(here), f"{source} imports {target}"


def test_each_solver_is_called_in_one_place():
    for solver, place in (("quadprog", "qp"), ("cvxopt", "solver")):
        assert {source[-1] for source, target in imports() if target[0] == solver} == {place}
