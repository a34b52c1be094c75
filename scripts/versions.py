"""Print the versions of the modules that are named, and fail if one given as NAME>=VERSION is older."""

import importlib
import platform
import re
import sys


def release(version: str) -> list[int]:
    """The numbers of a version."""
    return [int(number) for number in re.findall(r"\d+", version)]


def main(requirements: list[str]) -> bool:
    """Whether all requirements are met, by the modules that this Python really imports."""
    are_met = True
    for requirement in requirements:
        name, _, floor = requirement.partition(">=")
        version = platform.python_version() if name == "python" else importlib.import_module(name).__version__
        is_met = release(version) >= release(floor)
        print(f"{name} {version}" + ("" if is_met else f" is older than {floor}"))
        are_met &= is_met
    return are_met


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)
