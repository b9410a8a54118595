"""A real SLURM of one node, in the private network that `make test-cluster` sets up."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.cluster.queue import ask
from tests.ensemble.conftest import job, quiet_run  # noqa: F401
from tests.ensemble.running import launch, wait_for

os.environ.update(
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    OMPI_MCA_rmaps_base_oversubscribe="1",
    OMPI_MCA_hwloc_base_binding_policy="none",
)

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.sock,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MessageTimeout=60
MinJobAge=3600
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=debug Nodes=ALL Default=YES
"""


@pytest.fixture(scope="session", autouse=True)
def private_network():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run these tests with `make test-cluster`"
    # SLURM finds no address to use unless there is one interface beside lo.
    for words in (
        "link set lo up",
        "link add d0 type bridge",
        "addr add 10.99.0.1/32 dev d0",
        "link set d0 up",
    ):
        ask("ip", *words.split())


@pytest.fixture(scope="session")
def daemons(private_network):
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        # Not pytest's folder: munged wants its socket where all can reach it.
        folder = Path(tempfile.mkdtemp(prefix="slurm-"))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        folder.chmod(0o755)
        for name in ("state", "spool"):
            (folder / name).mkdir()
        host = socket.gethostname().split(".")[0]
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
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
        start("slurmd", "-D")
        wait_for(lambda: launch(["sinfo", "--noheader", "--format=%T"]).stdout.strip() == "idle")
        yield


@pytest.fixture
def slurm(daemons, job):  # noqa: F811
    yield
    ask("scancel", "--user=root")
    wait_for(lambda: not ask("squeue", "--noheader"))
    ask("scontrol", "update", "PartitionName=debug", "State=UP")
    for log in sorted([*Path().glob("*.log"), *Path().glob("*.out")]):
        print(f"--- {log}\n{log.read_text()}")  # pytest shows it for a test that fails
