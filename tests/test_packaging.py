"""The wheel, the public names and the kernel cache."""

import math
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import parpme as pm
from tests import launch
from tests.launch import ROOT
from tests.test_architecture import imported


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
        launch.finish(launch.start([program, "example", "fractional_stefan_2d"], **options)).stdout
    )
    if route == "git":  # With nowhere to cache kernels, as in a read-only installation without a home.
        for folder in (site / "parpme").rglob("__pycache__"):
            shutil.rmtree(folder)
            folder.touch()
        options["env"] |= {"XDG_CACHE_HOME": "/proc/none"}
    result = launch.finish(launch.start([program, "run", "case.toml"], 2, **options))
    assert result.returncode == 0, result.stderr
    summary = pm.load(tmp_path / "case.out").summary
    assert (summary["status"], summary["ranks"], summary["time"]) == ("finished", 2, 1)
    assert summary["mass"]["initial"] == pytest.approx(2 * math.pi + 3 * 1.2**2, rel=1e-4)  # A Gaussian and a square.
    assert list((tmp_path / "case.out").glob("*.png"))
    assert bool(list(site.rglob("*.nbi"))) == (route == "wheel")


@pytest.mark.slow
def test_setup_takes_over_the_active_pythons_petsc(tmp_path):
    env = {"PATH": f"{Path(sys.executable).parent}:{launch.ENVIRONMENT['PATH']}", "PARPME_VENV": str(tmp_path / "venv")}
    first, second = (launch.finish(launch.start([ROOT / "scripts" / "setup"], env=env, python=False)) for _ in range(2))
    assert first.returncode == 0 and "using the petsc4py and mpi4py of" in first.stderr, first.stderr
    assert (second.returncode, second.stderr) == (0, "")
    assert "agree" in launch.finish(launch.start([tmp_path / "venv/bin/parpme", "doctor"], python=False)).stdout
