"""`parpme plot`."""

from argparse import Namespace

from parpme.errors import InputError
from parpme.io.directory import log
from parpme.io.text import writing
from parpme.plots.figures import save
from parpme.plots.scales import Style
from parpme.plots.views import animate, picture
from parpme.run.stored import load

_NAMES = {None: "solution", "phi": "phi"}
"""The pictures of other fields are solution_FIELD."""


def main(arguments: Namespace) -> int:
    """Draw a run, and print the names of the pictures."""
    run, folder = load(arguments.directory), arguments.output or arguments.directory
    field = None if arguments.field == "u" and run.fields == ["u"] or arguments.field == "T" else arguments.field
    still = folder / f"{_NAMES.get(field, f'solution_{field}')}.{arguments.format}"
    try:
        style = Style(arguments.log, arguments.limits, arguments.cmap)
        figures = {still: picture(run._scene(arguments.field, arguments.time, arguments.beyond), arguments.cut, style)}
        if run.monitors or arguments.monitor or arguments.loglog or arguments.fit:
            choices = {"monitor": arguments.monitor, "loglog": arguments.loglog, "fit": arguments.fit}
            figures[still.with_stem("monitors")] = run.plot_monitors(**choices)
    except InputError as error:
        error.key = f"--{error.key}" if error.key in vars(arguments) else error.key
        raise
    try:
        figures[still.with_stem("history")] = run.plot_history(cut=arguments.cut)
    except InputError as error:
        log.warning(f"the history is not drawn: {error}")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for path, figure in figures.items():
        save(figure, path)
        print(path)
    if arguments.animate:
        animate(run._scene(arguments.field, beyond=arguments.beyond), arguments.cut, style, still.with_suffix(".gif"))
        print(still.with_suffix(".gif"))
    return 0
