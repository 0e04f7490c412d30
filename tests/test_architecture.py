"""The rules of docs/architecture.md that can be read from the source."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest


def folder_of(path, package):
    return path.relative_to(package).parts[0] if path.parent != package else ""


def test_no_folder_reads_the_private_attributes_of_another(root):
    package, defined, read = root / "sklrom", defaultdict(set), []
    for path in package.rglob("*.py"):
        folder = folder_of(path, package)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined[folder].add(node.name)
            elif isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_":
                if isinstance(node.ctx, ast.Store):
                    defined[folder].add(node.attr)
                elif getattr(node.value, "id", "") != "self":
                    read.append((folder, node.attr, f"{path.name}:{node.lineno}"))
    assert len(read) > 10
    of_tuples = {"_replace", "_asdict", "_fields", "_make"}
    assert [found for found in read if found[1] not in defined[found[0]] | of_tuples] == []


def test_imports_point_one_way(root):
    package, needs = root / "sklrom", defaultdict(set)
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if hasattr(node, "module") else [a.name for a in node.names]
                assert "sklrom" not in names, path
                needs[own] |= {n.split(".")[1] for n in names if n.startswith("sklrom.")} - {own}
    assert next(iter(TopologicalSorter(needs).static_order())) == "_core"


ORDERS = {
    "dynamics": "_modes _window _forecast _interface _trajectory _fitting _sweep _hodmd _clones",
    "interpolation": "_schemes _runs _validation _alignment _fitted _interpolator",
}


@pytest.mark.parametrize("name", ORDERS)
def test_no_modules_or_subfolders_of_a_stage_import_one_another(root, name):
    folder, modules, subfolders = root / "sklrom" / name, {}, defaultdict(set)
    for path in folder.rglob("_[a-z]*.py"):
        own = path.relative_to(folder).with_suffix("").parts
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        modules[own] = {tuple(n.split(".")[2:]) for n in names if f".{name}." in n}
        subfolders[own[0]] |= {other[0] for other in modules[own]} - {own[0]}
    TopologicalSorter(modules).prepare()
    order = ORDERS[name].split()
    assert [part for part in TopologicalSorter(subfolders).static_order() if part in order] == order
