"""Imports point one way."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "gmm_jax"
LAYERS = [
    {"_jax"},
    {"_linalg"},
    {"_terms"},
    {"_problem"},
    {"prox", "geometry"},
    {"_core"},
    {"_stopping"},
    {"_methods"},
    {"_derivatives"},
    {"_constraints"},
    {"_stored"},
    {"_drivers"},
    {"_api"},
    {"_optax", "_scipy", "plot"},
    {"__init__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "gmm_jax":
                    yield (*parts, "__init__")[1]


def test_each_folder_imports_only_those_below_it():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in imported(path):
            assert other == own or HEIGHT[other] < HEIGHT[own], f"{path} imports {other}"


def test_one_place_chooses_the_iteration():
    readers = {path.name for path in PACKAGE.rglob("*.py") if "PaperMethod" in path.read_text()}
    assert readers == {"method.py", "protocol.py", "paper.py"}
