"""Messages are written for the command line. This puts them in the words of a Python program."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from parpme.errors import InputError, RunError

FLAGS = {"--resume": "resume=True", "--overwrite": "overwrite=True", "--output": "output=", "--wall-time": "wall_time"}
_QUOTED = r"""(?<!\w)'[^']*'|(?<!\w)"[^"]*\""""


class Wording:
    """Replaces flags and case keys by `names`. With none, it changes nothing.

    Only whole words are replaced, and never inside quotes or one of the user's `paths`.
    """

    def __init__(self, names: Mapping[str, str] | None = None, paths: Iterable[object] = ()) -> None:
        self._names = names or {}
        # A path that holds no name needs no care, and a short one such as "t" would hide the start of a name.
        risky = [path for path in map(str, paths) if any(name in path for name in self._names)]
        kept = [re.escape(path) for path in sorted(risky, key=len, reverse=True)]
        words = "|".join(map(re.escape, self._names))
        self._pattern = re.compile("|".join([*kept, _QUOTED, rf"(?<![^\s(])(?P<word>{words})(?=[.,:;)]*(?:\s|$))"]))

    def __call__(self, text: str) -> str:
        return self._pattern.sub(lambda found: self._names.get(found["word"], found[0]), text)

    def reword(self, error: BaseException | None) -> None:
        """Change one of our own errors in place, so that it keeps its type and traceback."""
        if isinstance(error, InputError | RunError) and error.args:
            text = self(str(error.args[0]))
            if isinstance(error, InputError) and error.key in self._names:
                error.key, text = self._names[error.key], re.sub(r"true or false\.$", "True or False.", text)
            error.args = (text, *error.args[1:])

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Reword the errors that are raised inside."""
        try:
            yield
        except (InputError, RunError) as error:
            self.reword(error)
            raise
