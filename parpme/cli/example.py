"""`parpme example`."""

import sys
from argparse import Namespace
from pathlib import Path

from parpme.errors import choice


def main(arguments: Namespace) -> int:
    """List the shipped cases and scripts by their first lines, or print one."""
    package = Path(__file__).parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    paths = [*sorted(folder.glob("*.toml")), *sorted(folder.glob("*.py"))]
    texts = {path.name.removesuffix(".toml"): path.read_text(encoding="utf-8") for path in paths}
    if arguments.name is None:
        for name, text in texts.items():
            print(f"{name:<{max(map(len, texts))}} ", text.splitlines()[0].strip('#" '))
    else:
        name = arguments.name.removesuffix(".toml")
        sys.stdout.write(texts[choice("example", f"{name}.py" if f"{name}.py" in texts else name, texts)])
    return 0
