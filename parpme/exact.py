"""Solutions known in closed form, for use as initial data and as `exact`."""

from parpme.model.exact import Barenblatt, Extinction, FractionalBarenblatt, NeumannStefan, PoissonKernel

__all__ = ["Barenblatt", "Extinction", "FractionalBarenblatt", "NeumannStefan", "PoissonKernel"]
