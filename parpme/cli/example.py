"""`parpme example`."""

import sys
from argparse import Namespace
from pathlib import Path

from parpme.errors import choice


def main(arguments: Namespace) -> int:
    """List the shipped cases by their first lines, or print one."""
    package = Path(__file__).parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    cases = {path.stem: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.toml"))}
    if arguments.name is None:
        for name, text in cases.items():
            print(f"{name:<{max(map(len, cases))}}  {text.splitlines()[0].removeprefix('# ')}")
    else:
        sys.stdout.write(cases[choice("example", arguments.name.removesuffix(".toml"), cases)])
    return 0
