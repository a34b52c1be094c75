"""The manual's examples run, and its links lead somewhere."""

import re
import sys
from pathlib import Path

import pytest

import parpme as pm
from tests import launch
from tests.launch import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, path = {}, f"{Path(sys.executable).parent}:{launch.ENVIRONMENT['PATH']}"
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path("melt.toml").write_text(text)
            assert pm.solve("melt.toml").summary["status"] == "finished"
        else:
            script = "\n".join(re.findall(r"^\$ (.*)", text, re.MULTILINE))
            result = launch.finish(launch.start(["bash", "-ec", script], env={"PATH": path}, python=False))
            assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_place_for_a_measured_table_has_one(page):
    assert not re.findall(r"^<!-- \S+ -->\n(?!\n\|.*\n\|.*\n\|)", page.read_text(), re.MULTILINE)
