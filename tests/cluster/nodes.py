"""Compute nodes, each with its own network, processes, host name, temporary folder and cache."""

import subprocess
from pathlib import Path

from tests.cluster.queue import ask

NAMES = ("n1", "n2", "n3")
NARROW = "n2"  # has no AVX-512
BRIDGE, HEAD = "cluster", "10.99.0.254"

# $1 is the name, $2 the address and $3 the cluster's folder. The node lives while its input is open.
BOOT = """
set -e
hostname $1
mount --bind $3/hosts /etc/hosts
mount -t tmpfs none $3/local
mount -t tmpfs none /dev/shm
mkdir $3/local/tmp $3/local/spool
echo unplugged; read
ip link set lo up
ip addr add $2/24 dev eth0
ip link set eth0 up
slurmd -D > /dev/null 2>&1 &
read
"""


def address(name):
    return f"10.99.0.{NAMES.index(name) + 1}"


class Node:
    def __init__(self, name, folder):
        self.name, self._folder = name, folder
        self.boot()

    def boot(self):
        own = ["--net", "--mount", "--uts", "--ipc", "--pid", "--mount-proc", "--fork", "--kill-child"]
        words = ["unshare", *own, "bash", "-c", BOOT, "boot", self.name, address(self.name), self._folder]
        self._process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        assert self._process.stdout.readline() == b"unplugged\n"
        ask(
            "ip", "link", "add", self.name, "type", "veth", "peer", "name", "eth0", "netns", self._process.pid
        )
        ask("ip", "link", "set", self.name, "master", BRIDGE, "up")
        self._process.stdin.write(b"\n")

    def fail(self):
        """As in a power cut: its cable falls silent, and then all its processes are gone."""
        if self._process.returncode is None:
            ask("ip", "link", "delete", self.name)
            self._process.communicate()

    @property
    def local(self):
        """Its own disk, as seen from outside."""
        return Path(f"/proc/{self._process.pid}/root{self._folder}/local")
