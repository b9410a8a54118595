"""A real SLURM of three nodes, in the private network that `make test-cluster` sets up."""

import os
import shlex
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.cluster.nodes import BRIDGE, HEAD, NAMES, NARROW, Node, address
from tests.cluster.queue import ask
from tests.ensemble.conftest import job, quiet_run  # noqa: F401
from tests.ensemble.running import NARROW_VECTORS, launch, wait_for

os.environ.update(
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    OMPI_MCA_rmaps_base_oversubscribe="1",
    OMPI_MCA_hwloc_base_binding_policy="none",
    OMPI_MCA_pml="ob1",  # and no search for a fast network
)

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}({head})
SlurmUser=root
AuthInfo=socket={folder}/munge.sock,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/local/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/local/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/%n.log
TmpFS={folder}/local/tmp
TaskProlog={folder}/prolog
KillOnBadExit=1
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MessageTimeout=60
MinJobAge=3600
ReturnToService=2
NodeName={names} NodeAddr={addresses} CPUs=2 RealMemory=4000
DefMemPerCPU=1000
PartitionName=debug Nodes=ALL Default=YES
"""
# What it prints becomes the environment of every task.
PROLOG = """#!/bin/sh
echo export TMPDIR={folder}/local/tmp
echo export GPMPI_CACHE={folder}/local/cache
if [ $SLURMD_NODENAME = {narrow} ]; then printf 'export %s\\n' {settings}
else printf 'unset %s\\n' {names}; fi
"""


@pytest.fixture(scope="session", autouse=True)
def private_network():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run these tests with `make test-cluster`"
    for words in ("link set lo up", f"link add {BRIDGE} up type bridge", f"addr add {HEAD}/24 dev {BRIDGE}"):
        ask("ip", *words.split())


@pytest.fixture(scope="session")
def cluster_folder():
    # Not pytest's folder: munged wants its socket where all can reach it.
    folder = Path(tempfile.mkdtemp(prefix="slurm-"))
    folder.chmod(0o755)
    for name in ("state", "local"):
        (folder / name).mkdir()
    host, addresses = socket.gethostname().split(".")[0], list(map(address, NAMES))
    (folder / "slurm.conf").write_text(
        CONFIGURATION.format(
            host=host, head=HEAD, folder=folder, names=",".join(NAMES), addresses=",".join(addresses)
        )
    )
    hosts = zip(["127.0.0.1", HEAD, *addresses], ["localhost", host, *NAMES], strict=True)
    (folder / "hosts").write_text("".join(f"{number} {name}\n" for number, name in hosts))
    settings = shlex.join(f"{name}={value}" for name, value in NARROW_VECTORS.items())
    prolog = PROLOG.format(folder=folder, narrow=NARROW, settings=settings, names=" ".join(NARROW_VECTORS))
    (folder / "prolog").write_text(prolog)
    (folder / "prolog").chmod(0o755)
    yield folder
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture(scope="session")
def nodes(private_network, cluster_folder):
    folder, found = cluster_folder, {}
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", "/usr/sbin", prepend=os.pathsep)

        def start(*words):
            daemon = stack.enter_context(subprocess.Popen(words, stdout=subprocess.DEVNULL))
            stack.callback(daemon.terminate)

        ask("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = {
            "key-file": "key",
            "socket": "sock",
            "pid-file": "pid",
            "log-file": "log",
            "seed-file": "seed",
        }
        start(
            "munged", "--foreground", *(f"--{option}={folder}/munge.{end}" for option, end in files.items())
        )
        wait_for((folder / "munge.sock").exists)
        start("slurmctld", "-D", "-c")
        for name in NAMES:
            found[name] = Node(name, folder)
            stack.callback(found[name].fail)
        yield found


@pytest.fixture
def slurm(nodes, job):  # noqa: F811
    wait_for(lambda: time.sleep(0.2) or launch(["sinfo", "--noheader", "--format=%T"]).stdout == "idle\n")
    yield
    ask("scancel", "--user=root")
    wait_for(lambda: not ask("squeue", "--noheader"))
    ask("scontrol", "update", "PartitionName=debug", "State=UP")
    for log in sorted([*Path().glob("*.log"), *Path().glob("*.out")]):
        print(f"--- {log}\n{log.read_text()}")  # pytest shows it for a test that fails
