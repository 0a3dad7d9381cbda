"""The rules of docs/architecture.md."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jaxmix
from jaxmix import _api
from jaxmix._families import KINDS

PACKAGE = Path(__file__).parent.parent / "jaxmix"
ROOMS = [
    ("__init__", "__main__", "_api", "_legacy", "_app", "plots", "sklearn", "datasets"),
    ("studies", "_paper"),
    ("_inference",),
    ("_fitting",),
    ("_result",),
    ("_search",),
    ("_input",),
    ("core",),
    ("_families",),
    ("_engine",),
    ("_core",),
    ("_records",),
    ("_arrays", "_display", "_errors", "_files", "_loops", "_progress", "_source", "_validation"),
]
DEPTH = {name: depth for depth, names in enumerate(ROOMS) for name in names}
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text()
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom):
            assert node.level or not node.module.startswith("jaxmix"), module
            base = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            for alias in node.names if node.level else ():
                paths = (
                    [*base, alias.name],
                    [*base, alias.name, "__init__"],
                    base,
                    [*base, "__init__"],
                )
                yield next(name for name in map(".".join, paths) if name in SOURCES)


IMPORTS = {module: set(imports_of(module)) for module in SOURCES}


def importers(*prefixes):
    return {module for module, used in IMPORTS.items() if any(m.startswith(prefixes) for m in used)}


def rooms(modules):
    return {module.split(".")[0] for module in modules}


def test_imports_point_down_the_rooms_and_make_no_circle():
    for module, used in IMPORTS.items():
        assert all(DEPTH[room] >= DEPTH[module.split(".")[0]] for room in rooms(used)), module
    # The package's own `__init__` loads everything lazily, and gives the command its version.
    graph = {module: used - {"__init__"} for module, used in IMPORTS.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_data_pass_through_the_stages_once():
    assert "_result" not in rooms(importers("_search"))
    read_by_search = {
        m for module in IMPORTS if module.startswith("_search") for m in IMPORTS[module]
    }
    assert {m for m in read_by_search if m.startswith("_input")} == {"_input.problem"}


def test_only_what_is_normal_by_nature_knows_the_normal_family():
    assert rooms(importers("_families.normal")) == {"_families", "core", "studies"}
    knowing = {m for m, text in SOURCES.items() if re.search(r"\.covariances\b", text)}
    assert not rooms(knowing) & {"_search", "_engine", "_input", "_core", "_records"}


@pytest.mark.parametrize("name", [name for name in KINDS if name not in ("normal", "ordinal")])
def test_a_family_is_one_file_that_only_the_registry_and_its_extensions_load(name):
    assert re.search(r"^COMPONENT = ", SOURCES[f"_families.{name}"], re.M)
    extensions = {"t": ["regression.student"], "categorical": ["items.family", "items.starts"]}
    assert importers(f"_families.{name}") == {f"_families.{x}" for x in extensions.get(name, [])}


def test_nothing_outside_the_result_reaches_into_a_fit():
    for module, text in SOURCES.items():
        assert module.startswith("_result") or not re.search(r"\bfit\._[a-z]", text), module


def test_only_a_distributed_job_reads_a_private_interface_of_jax():
    assert {m for m, text in SOURCES.items() if "_src" in text} == {"_engine.distributed.processes"}


def test_no_class_but_a_public_result_has_over_thirty_methods():
    def is_method(node):
        return isinstance(node, ast.FunctionDef) or "= property(" in ast.unparse(node)

    for module, text in SOURCES.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ClassDef) and module != "_result.estimate":
                assert sum(map(is_method, node.body)) <= 30, (module, node.name)


def test_no_loop_is_left_for_jax_to_unroll():
    looping = {m for m, text in SOURCES.items() if re.search(r"lax\.(\w+_loop|scan|map)\(", text)}
    assert looping == {"_loops"}


def test_a_folder_can_be_taken_in_at_a_glance():
    folders = Counter(module.rpartition(".")[0] for module in SOURCES if "__" not in module)
    assert max(folders.values()) <= 12


def test_a_job_imports_only_what_it_needs_and_type_checkers_see_the_same_names(python):
    assert {name: getattr(_api, name) for name in dir(_api) if name[0] != "_"} == {
        name: getattr(jaxmix, name) for name in jaxmix._HOMES
    }
    loaded = python("-c", "import sys, jaxmix; jaxmix.fit; print(*sys.modules)").stdout.split()
    assert not {"jaxmix._inference", "jaxmix.studies", "scipy", "pandas", "optax"} & set(loaded)
