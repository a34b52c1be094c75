"""`help` is a full reference, whose examples run; and reprs are short."""

import doctest
import inspect
import pydoc
import re

import numpy as np
import pytest

import parpme as pm

PUBLIC = {name: getattr(pm, name) for name in pm.__all__ if name != "__version__"} | {"parpme": pm}
PUBLIC |= {f"exact.{name}": getattr(pm.exact, name) for name in pm.exact.__all__}
METHODS = {"Run.at": pm.Run.at, "Run.plot": pm.Run.plot, "Run.plot_history": pm.Run.plot_history}
METHODS |= {"Solution.plot": pm.Solution.plot}
NOT_CALLED = ("parpme", "exact", "Solution", "RunError")


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize("name", PUBLIC)
def test_each_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"np": np, "pm": pm}, name, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried and not failed


@pytest.mark.parametrize("name", [name for name in PUBLIC | METHODS if name not in NOT_CALLED])
def test_each_parameter_is_explained(name):
    item = (PUBLIC | METHODS)[name]
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(item), re.DOTALL | re.MULTILINE)
    explained = ", ".join(re.findall(r"^(\w.*)\n    \S", section[1], re.MULTILINE)).split(", ") if section else []
    function = item.__init__ if inspect.isclass(item) else item
    assert sorted(explained) == sorted(set(inspect.signature(function).parameters) - {"self"})


def test_help_stands_alone():
    for item in PUBLIC.values():
        assert not re.search(r"\*\*options|docs/|\.md\b", pydoc.render_doc(item, renderer=pydoc.plaintext))


def test_reprs_show_what_was_given():
    assert repr(pm.FractionalLaplacian(1.5) + 2 * pm.Laplacian()) == (
        "FractionalLaplacian(alpha=1.5) + Laplacian(coefficient=2.0)"
    )
    assert repr(pm.Table(np.arange(999), np.arange(999))) == "Table(u=<999 values>, phi=<999 values>)"
    grid = pm.Grid((0, 0), 1, 40)
    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=lambda u: u, initial=np.ones(grid.cells))
    assert repr(problem) == (
        "Problem(grid=Grid(lower=(0.0, 0.0), upper=(1.0, 1.0), cells=(40, 40)), operator=Laplacian(), "
        "phi=General(expression=<lambda>), initial=<40 × 40 values>)"
    )
