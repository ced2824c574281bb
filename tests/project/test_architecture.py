"""import-linter holds the layers, in `make lint`. These are the rules that it cannot state."""

import ast
import graphlib
import re
import rlcompleter
import sys

import gpu_rbergomi as rb
from tests.support import ROOT, succeed


def imports():
    """The project's modules, each with those of the project that it imports."""
    paths = [*ROOT.glob("gpu_rbergomi/**/*.py"), *ROOT.glob("cpu_fallback/*.py")]
    files = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p
        for p in paths
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                members = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {member if member in files else node.module for member in members}
    return graph


def test_there_is_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 50


PACKAGES = {path.parent.name for path in ROOT.glob("gpu_rbergomi/*/__init__.py")}


def test_the_tests_mirror_the_packages():
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} >= PACKAGES


def test_the_map_has_every_package_and_top_module_and_names_only_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    modules = {path.name for path in ROOT.glob("gpu_rbergomi/[a-z]*.py")}
    for name in {f"{package}/" for package in PACKAGES} | modules:
        assert f"`{name}`" in page
    folders = "gpu_rbergomi", "cpu_fallback", "emulator", "tests", "tools", "benchmarks"
    files = [path.as_posix() for folder in folders for path in ROOT.glob(f"{folder}/**/*")]
    for name in re.findall(r"`([\w/]+(?:\.py|/))`", page):
        assert any(f"/{name}" in f"{file}/" for file in files), name


def test_completion_offers_only_public_names():
    offered = rlcompleter.Completer({"rb": rb}).attr_matches("rb.")
    names = {re.match(r"rb\.(\w+)", each)[1] for each in offered}
    assert names == set(rb.__all__) - {"__version__"}


def test_importing_and_pricing_load_only_the_light_libraries():
    code = (
        "import sys, gpu_rbergomi as rb\n"
        "rb.price(rb.RoughBergomi(0.1, 1, 0, 0.04), 1, log_strike=0)\n"
        "print(*sys.modules)"
    )
    loaded = set(succeed(sys.executable, "-W", "ignore", "-c", code).stdout.split())
    assert "scipy.special" in loaded
    assert not loaded & {
        "pandas",
        "typer",
        "rich",
        "filelock",
        "cupy",
        "pyarrow",
        "openpyxl",
        "scipy.stats",
        "scipy.signal",
    }
