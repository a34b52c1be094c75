"""`parpme plot`."""

from argparse import Namespace

from parpme.errors import InputError
from parpme.io.directory import log
from parpme.io.text import writing
from parpme.plots.charts import history_chart
from parpme.plots.views import animate, save
from parpme.run.stored import load


def main(arguments: Namespace) -> int:
    """Draw a run, and print the names of the pictures."""
    run, folder = load(arguments.directory), arguments.output or arguments.directory
    still = folder / ("solution.png" if arguments.field == "u" else "phi.png")
    figures = {still: run.plot(field=arguments.field, time=arguments.time)}
    try:
        figures[folder / "history.png"] = history_chart(run.history)
    except (InputError, KeyError):
        log.warning("history.csv is missing or incomplete, and is not drawn.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for path, figure in figures.items():
        save(figure, path)
        print(path)
    if arguments.animate:
        animate(run._scene(arguments.field), still.with_suffix(".gif"))
        print(still.with_suffix(".gif"))
    return 0
