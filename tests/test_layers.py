"""The shape of the package."""

import ast
from pathlib import Path

import jaxmt

PACKAGE = Path(jaxmt.__file__).parent
LAYERS = [
    {"backend"},
    {"kernels"},
    {"arguments"},
    {"bases"},
    {"operation"},
    {"transforms", "banded"},
    {"calculus"},
    {"fitting", "approximation", "evolution", "equations"},
    {"plotting"},
    {"tensor"},
    {"old_names"},
    {"__init__"},
    {"commands"},
    {"__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
FILES = {str(path.relative_to(PACKAGE)): path for path in sorted(PACKAGE.rglob("*.py"))}


def part(name):
    return Path(name).parts[0].removesuffix(".py")


def syntax(name):
    return ast.walk(ast.parse(FILES[name].read_text("utf-8")))


def imported(name):
    for node in syntax(name):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (f"{alias.name}.__init__" for alias in node.names)


def test_imports_point_down():
    upwards = [
        (name, module)
        for name in FILES
        for module in imported(name)
        if module.startswith("jaxmt.")
        and (target := module.split(".")[1]) != part(name)
        and HEIGHT[target] >= HEIGHT[part(name)]
    ]
    assert upwards == []


def test_the_stages_of_a_fit_import_only_from_earlier_ones():
    order = [
        "background",
        "records",
        "report",
        "result",
        "prepare",
        "minimise",
        "finish",
        "diagnose",
    ]
    backwards = [
        (name, module)
        for name in FILES
        if part(name) == "fitting" and (own := Path(name).parts[1].removesuffix(".py")) in order
        for module in imported(name)
        if module.startswith("jaxmt.fitting.")
        and module.split(".")[2] not in order[: order.index(own) + 1]
    ]
    assert backwards == []


def test_few_files_stay_at_the_top():
    assert sum(path.is_file() for path in PACKAGE.iterdir()) <= 8


def test_operations_use_no_private_members():
    own = {"_replace", "_fields", "_make", "_asdict", "_bands"}  # of a NamedTuple, and of Banded
    uses = [
        (name, node.attr)
        for name in FILES
        if HEIGHT["bases"] < HEIGHT[part(name)] < HEIGHT["commands"]
        for node in syntax(name)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in own
        and ast.unparse(node.value) != "self"
    ]
    assert uses == []
