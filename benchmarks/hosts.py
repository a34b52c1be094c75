"""Two hosts on one machine: network namespaces with a link between them and no route to anywhere else.

They share a working folder, but for its `own` subfolder. This needs root, iproute2 and Open MPI.
"""

import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from benchmarks.pages import ROOT
from parpme.launcher import default_launcher
from tests import launch

NETWORK = "10.77.0"


def _ip(*words: str) -> str:
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


class Hosts:
    """The two, which work in a `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.names = folder, [f"parpme{os.getpid()}{letter}" for letter in "ab"]
        (folder / "own").mkdir()
        addresses = (f"{NETWORK}.{k} {name}\n" for k, name in enumerate(self.names, 1))
        (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(addresses))
        (folder / "nsswitch.conf").write_text("".join(f"{kind}: files\n" for kind in ("passwd", "group", "hosts")))
        steps = [
            'hostname "$0"',
            *(f"mount --bind {shlex.quote(str(folder / name))} /etc/{name}" for name in ("hosts", "nsswitch.conf")),
            *(f"mount -t tmpfs tmpfs {shlex.quote(str(place))}" for place in ("/dev/shm", folder / "own")),
            'eval "$*"',
        ]
        self._ssh = folder / "enter"  # Open MPI would add flags for a program named ssh.
        script = shlex.quote("; ".join(steps))
        self._ssh.write_text(f'#!/bin/sh\nexec ip netns exec "$1" unshare --uts --mount --ipc bash -ec {script} "$@"\n')
        self._ssh.chmod(0o755)

    def start(self, ranks: tuple[int, int], *arguments: Any, source: Path = ROOT) -> subprocess.Popen[str]:
        """Start the parpme of a checkout, with so many ranks on each host."""
        places = ",".join(f"{name}:{count}" for name, count in zip(self.names, ranks) if count)
        settings = {"plm_rsh_agent": self._ssh, "pml": "ob1", "btl": "self,tcp"}
        settings |= dict.fromkeys(("btl_tcp_if_include", "oob_tcp_if_include"), f"{NETWORK}.0/24")
        command = [*default_launcher(), "--host", places, "-n", sum(ranks), "--bind-to", "none", "-x", "PYTHONPATH"]
        command += [word for name, value in settings.items() for word in ("--mca", name, value)]
        line = shlex.join(map(str, ["exec", *command, sys.executable, "-m", "parpme", *arguments]))
        return launch.start(
            [self._ssh, self.names[0], line], cwd=self.folder, env={"PYTHONPATH": str(source)}, python=False
        )

    def processes(self, host: int) -> list[int]:
        """All that run on one."""
        return [int(pid) for pid in _ip("netns", "pids", self.names[host]).split()]

    def ranks(self, host: int) -> list[int]:
        """The processes on a host that are ranks."""
        return [pid for pid in self.processes(host) if launch.is_rank(pid)]

    def link(self, state: str) -> None:
        """Set the link "up" or "down"."""
        _ip("-n", self.names[1], "link", "set", "wire", state)

    def throttle(self, megabytes: int) -> None:
        """Limit each end of the link to so many a second."""
        for name in self.names:
            shaping = ["tbf", "rate", f"{8 * megabytes}mbit", "burst", "128kb", "latency", "50ms"]
            _ip("netns", "exec", name, "tc", "qdisc", "add", "dev", "wire", "root", *shaping)

    def clear(self) -> None:
        """Kill what is left on them."""
        for pid in (*self.processes(0), *self.processes(1)):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


@contextmanager
def two_hosts(folder: Path) -> Iterator[Hosts]:
    """They are gone when the block ends."""
    hosts = Hosts(folder)
    first, second = hosts.names
    try:
        for name in hosts.names:
            _ip("netns", "add", name)
        _ip("-n", first, "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", second)
        for k, name in enumerate(hosts.names, 1):
            _ip("-n", name, "address", "add", f"{NETWORK}.{k}/24", "dev", "wire")
            for device in ("lo", "wire"):
                _ip("-n", name, "link", "set", device, "up")
        yield hosts
    finally:
        with suppress(subprocess.CalledProcessError):
            hosts.clear()
        for name in hosts.names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)
