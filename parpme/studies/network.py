"""The network that a prediction assumes. Nothing here starts MPI."""

import os
from dataclasses import dataclass

from parpme.errors import format_bytes
from parpme.studies.report import format_seconds


@dataclass(frozen=True)
class Network:
    """A message takes `latency` seconds to arrive, and each rank can send `bandwidth` bytes a second while all do."""

    latency: float
    bandwidth: float

    @staticmethod
    def assumed(ranks: int, latency: float | None = None, bandwidth: float | None = None) -> "Network":
        """The network with the given figures. The others are of shared memory, if this machine has the cores."""
        usual = SHARED_MEMORY if ranks <= (os.cpu_count() or 1) else CLUSTER
        return Network(usual.latency if latency is None else latency, bandwidth or usual.bandwidth)

    def __str__(self) -> str:
        return f"{format_seconds(self.latency)} for a message, and {format_bytes(self.bandwidth)}/s for each rank"


CLUSTER = Network(latency=2e-6, bandwidth=200e6)
"""A link of 100 Gbit/s that the 64 ranks of a node share."""
SHARED_MEMORY = Network(latency=0.5e-6, bandwidth=5e9)
"""About the pace at which a core copies while the others do too."""
