"""How Sphinx builds the site; `scripts/docs` runs it."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import parpme

project, version = "parpme", parpme.__version__
release, copyright = version, "the parpme developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", False
napoleon_use_ivar, napoleon_preprocess_types = True, False
html_theme, html_title, html_math_renderer = "furo", f"parpme {version}", "mathml"


def _mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no network."""
    writer.body.append(convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode


def _list_names(app: Any, name: str, source: list[str]) -> None:
    """Fill the reference with the public names."""
    if name == "reference":
        names = [name for name in parpme.__all__ if name not in ("exact", "__version__")]
        entries = {f"parpme.{name}": getattr(parpme, name) for name in sorted(names, key=str.lower)}
        entries |= {f"parpme.exact.{name}": getattr(parpme.exact, name) for name in parpme.exact.__all__}
        for path, item in entries.items():
            members = "\n   :members:" * (path.split(".")[1] in ("Grid", "Run", "Simulation", "Solution", "exact"))
            source[0] += f"\n.. auto{'class' if isinstance(item, type) else 'function'}:: {path}{members}\n"


def setup(app: Any) -> None:
    """Sphinx's hook."""
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("source-read", _list_names)
