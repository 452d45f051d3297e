"""The order of the package's folders, as docs/architecture.md lists them."""

import ast
import re

from toys import ROOT

PACKAGE = ROOT / "evo_jax"


def imported_folders(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("evo_jax"):
            yield from (f"{node.module}.{one.name}".split(".")[1] for one in node.names)


def test_imports_point_down_the_list_of_folders_in_the_manual():
    page = (ROOT / "docs/architecture.md").read_text()
    order = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", page, re.MULTILINE)
    assert {one.parent.name for one in PACKAGE.glob("*/__init__.py")} <= set(order)
    upward = []
    for file in PACKAGE.rglob("*.py"):
        top = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if top not in ("__init__", "__main__"):
            above = order[: order.index(top)] if top in order else order
            upward += [(file, one) for one in imported_folders(file) if one in above]
    assert not upward
