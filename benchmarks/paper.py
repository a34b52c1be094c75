"""The paper's experiment: writes its two figures to docs/figures."""

import logging

from benchmarks.gallery import draw
from benchmarks.pages import DOCS, ROOT
from parpme.case.document import read_document
from parpme.distributed.communicator import Communicator
from parpme.plots.figures import new_picture
from parpme.studies.convergence import converge

CASE = ROOT / "examples" / "paper_stefan_1d.toml"


def main() -> None:
    """Draw the profiles, and the errors of the midpoint rule."""
    logging.disable(logging.WARNING)
    profiles = draw(CASE)
    profiles.axes[0].set_xlim(-4, 4)
    profiles.savefig(DOCS / "figures" / "paper_profiles.png")
    figure = new_picture(9, 3.8)
    panels = figure.subplots(1, 2, sharey=True)
    for alpha in (0.5, 1.0, 1.5):
        changes = [
            f"operator={{kind='fractional', alpha={alpha}, method='midpoint', singular='none'}}",
            "grid.cells=128",
        ]
        rows = converge(read_document(CASE, changes), CASE.parent, 7, Communicator.of()).errors
        for axes, norm, label in zip(panels, ("l1", "linf"), ("L1", "L∞")):
            axes.loglog([row["h"] for row in rows], [row[norm] for row in rows], "o-", label=f"α = {alpha:g}")
            axes.set(xlabel="h", title=f"{label} error at t = 1")
    panels[0].legend(frameon=False)
    figure.savefig(DOCS / "figures" / "paper_errors.png")


if __name__ == "__main__":
    main()
