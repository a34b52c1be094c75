"""Print a table of results, and put it into the docs."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def publish(page: str, name: str, heads: Sequence[str], rows: Sequence[Sequence[Any]], write: bool) -> None:
    """Print a Markdown table; with `write`, also replace the one after `<!-- name -->` in a page."""
    text = "".join("| " + " | ".join(map(str, row)) + " |\n" for row in (heads, ["---"] * len(heads), *rows))
    print(text, flush=True)
    if write:
        path = DOCS / f"{page}.md"
        new, count = re.subn(rf"(<!-- {name} -->\n)(\n(\|.*\n)+)?", lambda m: f"{m[1]}\n{text}", path.read_text())
        if count != 1:
            raise ValueError(f"{path} needs one line <!-- {name} -->")
        path.write_text(new)
