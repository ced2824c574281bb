import ast
import graphlib
import sys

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


def test_cpu_fallback_imports_nothing_from_gpu_rbergomi():
    used = {m for name, found in imports().items() if name.startswith("cpu_") for m in found}
    assert "numpy" in used
    assert not [module for module in used if module.startswith("gpu_rbergomi")]


def test_only_the_cuda_back_end_imports_cupy():
    users = [name for name, found in imports().items() if "cupy" in found]
    assert {name.rpartition(".")[0] for name in users} == {"gpu_rbergomi.backends.cuda"}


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
        "cupy",
        "pyarrow",
        "openpyxl",
        "scipy.stats",
        "scipy.signal",
    }
