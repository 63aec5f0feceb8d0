"""Numba recompiles a cached kernel only when the kernel's own file changes."""

import ast
from pathlib import Path

import pytest

import skad

SOURCES = [p for p in Path(skad.__file__).parent.rglob("*.py") if b"@njit" in p.read_bytes()]


@pytest.mark.parametrize("path", sorted(SOURCES), ids=lambda path: path.name)
def test_kernels_use_nothing_from_another_file_of_ours(path):
    """Or an upgrade would leave the other file's old code, or old constant, compiled in."""
    nodes = list(ast.walk(ast.parse(path.read_bytes())))
    ours = [n for n in nodes if isinstance(n, ast.ImportFrom) and n.module.startswith("skad")]
    imported = {alias.asname or alias.name for node in ours for alias in node.names}
    kernels = [
        node
        for node in nodes
        if isinstance(node, ast.FunctionDef) and "njit" in ast.unparse(node.decorator_list)
    ]
    inside = (node for kernel in kernels for line in kernel.body for node in ast.walk(line))
    assert kernels
    assert not imported & {node.id for node in inside if isinstance(node, ast.Name)}
