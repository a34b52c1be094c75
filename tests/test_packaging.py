"""The wheel, the kernel cache and the shape of the package."""

import ast
import re
import shutil
import subprocess
import sys
import zipfile
from importlib.util import resolve_name
from pathlib import Path

import pytest

import parpme as pm
from tests import launch
from tests.launch import ROOT

# Each may import from those before it.
LAYERS = [
    "version",
    "errors",
    "helptext",
    "scope",
    "notices",
    "remedies",
    "launcher",
    "stopping",
    "discretisation",
    "model",
    "exact",
    "distributed",
    "mesh",
    "data",
    "terms",
    "solvers",
    "system",
    "stepping",
    "observers",
    "accuracy",
    "io",
    "case",
    "plots",
    "run",
    "studies",
    "cli",
]


def imported(source, package):
    """The dotted names that a module of that package imports, in whatever way."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and re.search(r"\b(import_module|__import__)$", ast.unparse(node.func)):
            first = node.args[0].values[0] if isinstance(node.args[0], ast.JoinedStr) else node.args[0]
            yield resolve_name(first.value, package) if isinstance(first, ast.Constant) else "parpme"


def wrong_way(source, package, layer):
    """The imports from later layers. The package itself offers all layers, and so counts as the last."""
    ours = [name for name in imported(source, package) if name.split(".")[0] == "parpme"]
    return [name for name in ours if f"{name}.".split(".")[1] not in LAYERS[: LAYERS.index(layer) + 1]]


def test_imports_point_one_way():
    for path in (ROOT / "parpme").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] not in ("__init__", "__main__"):
            assert not wrong_way(path.read_text(), ".".join(parts[:-1]), parts[1]), path


@pytest.mark.parametrize(
    "source",
    [
        "from parpme.run.options import Options", "import parpme.run", "import os, parpme.run.options as o",
        "from parpme import errors, run", "from parpme import solve", "import parpme", "from parpme import *",
        "from ..run import options", "from .. import run", "def f():\n    import parpme.cli",
        "importlib.import_module('parpme.run')", "import_module(f'parpme.{name}')", "__import__(name)",
    ],
)  # fmt: skip
def test_the_import_check_sees_every_form(source):
    assert wrong_way(source, "parpme.model", "model")
    assert not wrong_way("from . import grid; from .. import errors; import parpme_other", "parpme.model", "model")


def unmatched_names(package, manual):
    """Names that are not in all of: __all__, the manual, the imports for type checkers, and what can be got."""
    source = Path(package.__file__).read_text()
    typed = {name.rpartition(".")[2] for name in imported(source, "parpme") if name.startswith("parpme.")}
    offered = {"exact", "__version__", *" ".join(package._HOMES.values()).split()}
    lists = [set(package.__all__), set(re.findall(r"\bpm\.(\w+)", manual)), typed - {""}]
    lists.append({name for name in offered if hasattr(package, name)})
    return set.union(*lists) - set.intersection(*lists)


def test_every_public_name_exists_and_is_documented(monkeypatch):
    manual = (ROOT / "docs" / "python.md").read_text()
    assert not unmatched_names(pm, manual)
    assert unmatched_names(pm, re.sub(r"pm\.Run\b", "", manual) + " pm.Walk") == {"Run", "Walk"}
    monkeypatch.setattr(pm, "__all__", [name for name in pm.__all__ if name != "load"])
    monkeypatch.setitem(pm._HOMES, "stopping", "duration")
    assert unmatched_names(pm, manual) == {"load", "duration"}


def test_the_citation_names_this_release():
    assert f"\nversion: {pm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def pip(*arguments):
    subprocess.run(
        [sys.executable, "-m", "pip", "--quiet", *map(str, arguments)], check=True, timeout=300, env=launch.ENVIRONMENT
    )


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installation_runs_outside_the_checkout(route, tmp_path):
    if route == "wheel":
        pip("wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        source = next(tmp_path.glob("*.whl"))
        assert "parpme/py.typed" in zipfile.ZipFile(source).namelist()
    elif shutil.which("git") and (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    site = tmp_path / "site"
    pip("install", "--no-deps", "--target", site, source)
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": str(site)}}
    assert str(site) in launch.finish(launch.start(["-c", "import parpme; print(parpme)"], **options)).stdout
    program = site / "bin" / "parpme"
    (tmp_path / "case.toml").write_text(
        launch.finish(launch.start([program, "example", "barenblatt_2d"], **options)).stdout
    )
    if route == "git":  # With nowhere to cache kernels, as in a read-only installation without a home.
        for folder in (site / "parpme").rglob("__pycache__"):
            shutil.rmtree(folder)
            folder.touch()
        options["env"] |= {"XDG_CACHE_HOME": "/proc/none"}
    result = launch.finish(launch.start([program, "run", "case.toml"], 2, **options))
    assert result.returncode == 0 and pm.load(tmp_path / "case.out").summary["error"]["l1"] < 0.2, result.stderr
    assert bool(list(site.rglob("*.nbi"))) == (route == "wheel")


@pytest.mark.slow
def test_setup_takes_over_the_active_pythons_petsc(tmp_path):
    env = {"PATH": f"{Path(sys.executable).parent}:{launch.ENVIRONMENT['PATH']}", "PARPME_VENV": str(tmp_path / "venv")}
    first, second = (launch.finish(launch.start([ROOT / "scripts" / "setup"], env=env, python=False)) for _ in range(2))
    assert first.returncode == 0 and "using the petsc4py and mpi4py of" in first.stderr, first.stderr
    assert (second.returncode, second.stderr) == (0, "")
    assert "agree" in launch.finish(launch.start([tmp_path / "venv/bin/parpme", "doctor"], python=False)).stdout
