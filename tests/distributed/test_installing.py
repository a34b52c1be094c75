"""The kernels' cache where it is read-only or shared, and the way out of a broken installation."""

import os
import shutil
import sys
import textwrap

import pytest

from tests import launch
from tests.launch import ROOT

KERNEL = """
from parpme.distributed.communicator import Communicator
from parpme.distributed.jit import Kernel, load
@Kernel
def double(x: float) -> float:
    return 2 * x
comm = Communicator.of()
load(comm, double)
compiled = comm.mpi.gather(len(double.compile().stats.cache_misses))
assert double(x=2.0) == 4
if compiled:
    print(compiled)
"""


@pytest.fixture
def compiles(tmp_path):
    """Tells for each rank whether it had to compile a kernel."""
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "kernel.py").write_text(KERNEL)
    env = {
        "PYTHONPATH": f"{ROOT}{os.pathsep}{tmp_path / 'site'}",
        "XDG_CACHE_HOME": str(tmp_path / "home"),
        "NUMBA_CACHE_DIR": "",
    }

    def run(ranks=None, before=""):
        result = launch.finish(launch.start(["-B", "-c", f"import os\n{before}\nimport kernel"], ranks, env=env))
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    return run


@pytest.mark.slow
def test_a_read_only_cache_is_used(compiles, tmp_path):
    # Permissions do not hold root back, so writing is refused by a hook.
    read_only = textwrap.dedent(f"""
        import sys
        def refuse(event, arguments):
            if event == "open" and str(arguments[0]).startswith({str(tmp_path / "site")!r}) and arguments[2] & 3:
                raise OSError(30, "Read-only file system")
        sys.addaudithook(refuse)
    """)
    assert compiles() == "[1]"
    os.utime(tmp_path / "site" / "kernel.py", (1e9, 1e9))  # An image keeps whole seconds at best.
    assert compiles(before=read_only) == "[0]" and not (tmp_path / "home" / "numba").exists()
    shutil.rmtree(tmp_path / "site" / "__pycache__")
    assert [compiles(before=read_only) for _ in range(2)] == ["[1]", "[0]"] and list((tmp_path / "home").rglob("*.nbc"))


@pytest.mark.slow
def test_one_rank_compiles_for_each_kind_of_processor(compiles, tmp_path):
    rank = "int(os.getenv('OMPI_COMM_WORLD_RANK') or os.getenv('PMI_RANK'))"
    mixed = f"if {rank} > 1: os.environ['NUMBA_CPU_NAME'] = 'generic'"
    assert [compiles(4, mixed) for _ in range(2)] == ["[1, 0, 1, 0]", "[0, 0, 0, 0]"]
    for path in (tmp_path / "site").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert [compiles(2) for _ in range(2)] == ["[1, 0]", "[0, 0]"]


def test_precompiled_kernels_are_found(case, tmp_path):
    launch.finish(launch.start(["-m", "parpme.run.precompile"]))
    options = ["--wall-time", "1h", "--set", "operator={kind='laplacian'}", "--set", "reaction.expression=u"]
    launch.parpme("run", case, *options, cwd=tmp_path, env={"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("command", ["doctor", "check"])
@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ("ModuleNotFoundError(\"No module named 'petsc4py'\")", "apt-get install python3-petsc4py"),
        ("ValueError('numpy.dtype size changed, may indicate binary incompatibility')", "-m pip install 'numpy"),
        ("ImportError('numpy.core.multiarray failed to import')", "-m pip install 'numpy"),
    ],
)
def test_a_broken_installation_says_how_to_mend_it(case, tmp_path, command, fault, remedy):
    shutil.copytree(ROOT / "parpme", tmp_path / "site" / "parpme", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "site" / "petsc4py.py").write_text(f"import sys\nprint('Traceback', file=sys.stderr)\nraise {fault}\n")
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "site")}, "status": 1}
    message = launch.parpme(command, *[case] * (command == "check"), **options).stderr
    assert remedy in message and sys.executable in message
    assert "Traceback" not in message and "scripts/setup" not in message


def test_containers_ignore_the_users_packages():
    for name in ("Containerfile", "parpme.def"):
        assert "PYTHONNOUSERSITE=1" in (ROOT / "containers" / name).read_text()


def test_setup_leaves_a_linked_environment_alone(tmp_path):
    (tmp_path / "shared" / "bin").mkdir(parents=True)
    (tmp_path / "shared" / "bin" / "python").symlink_to(sys.executable)
    (tmp_path / "shared" / "pyvenv.cfg").touch()
    (tmp_path / "link").symlink_to(tmp_path / "shared")
    job = launch.start([ROOT / "scripts" / "setup"], env={"PARPME_VENV": str(tmp_path / "link")}, python=False)
    assert launch.finish(job).returncode == 0
    assert sorted(path.name for path in (tmp_path / "shared").rglob("*")) == ["bin", "python", "pyvenv.cfg"]


@pytest.mark.parametrize(("floor", "status"), [("1.9", 0), ("10.0", 1)])
def test_an_old_library_fails_the_run_on_the_newest(floor, status):
    result = launch.finish(launch.start([ROOT / "scripts" / "versions.py", "python", f"numpy>={floor}"]))
    assert result.returncode == status and ("is older than" in result.stdout) == bool(status)
