import ast
from pathlib import Path

import pymc_cs

PACKAGE = Path(pymc_cs.__file__).parent
LAYERS = [
    "_version",
    "_compat",
    "_progress",
    "_arguments",
    "engine",
    "distributions",
    "structures",
    "posterior",
    "models",
    "tables",
    "datasets",
    "plots",
]


def test_imports_point_one_way():
    imports = [
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), node.module.split(".")[1])
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_cs.")
    ]
    assert len(imports) > 100
    assert [pair for pair in imports if LAYERS.index(pair[0]) < LAYERS.index(pair[1])] == []
