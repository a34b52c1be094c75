"""Compiled kernels are never stale."""

import os
import textwrap

import pytest

from tests import launch
from tests.launch import ROOT


@pytest.mark.slow
def test_a_cached_kernel_follows_constants_and_inlined_functions_in_other_files(tmp_path):
    sources = {
        "__init__": "",
        "constants": "FACTOR = 2.0",
        "helpers": "from parpme.distributed.jit import inline\nADD = 10.0\n@inline\ndef shifted(x):\n return x + ADD",
        "kernel": """
            from demo.constants import FACTOR
            from demo.helpers import shifted
            from parpme.distributed.jit import Kernel
            @Kernel
            def run(x: float) -> float:
                return shifted(FACTOR * x)
            print(run(x=1.0), len(run.compile().stats.cache_hits))
        """,
    }
    (tmp_path / "demo").mkdir()
    for name, text in sources.items():
        (tmp_path / "demo" / f"{name}.py").write_text(textwrap.dedent(text))

    def run(name="constants", old="", new=""):
        path = tmp_path / "demo" / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))
        env = {"PYTHONPATH": f"{ROOT}{os.pathsep}{tmp_path}"}
        return launch.finish(launch.start(["-B", "-c", "import demo.kernel"], env=env)).stdout.split()

    assert [run(), run()] == [["12.0", "0"], ["12.0", "1"]]
    assert run("constants", "2.0", "3.0") == ["13.0", "0"]
    assert run("helpers", "10.0", "20.0") == ["23.0", "0"]
    assert run("helpers", "x + ADD", "x - ADD") == ["-17.0", "0"]
