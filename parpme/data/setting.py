"""What the data of a run are looked at for."""

from typing import NamedTuple

from parpme.model.problem import Problem
from parpme.model.region import Region
from parpme.model.settings import Time


class Setting(NamedTuple):
    """A problem on its region, its times, and the tolerance of its steps."""

    problem: Problem
    region: Region
    time: Time
    tolerance: float
