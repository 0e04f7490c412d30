"""The rules of docs/architecture.md that can be read from the source."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter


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
    of_tuples = {"_replace", "_asdict", "_fields"}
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
