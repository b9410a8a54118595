"""When slurm/run.sbatch requeues itself, against stand-ins for gpmpi and SLURM that fail on demand."""

import math
import os
import time
from pathlib import Path

import pytest

from gpmpi.cluster.clock import slurm_time_left
from tests.ensemble.running import launch

SCRIPT = Path(__file__).parents[2] / "slurm" / "run.sbatch"
# `fails NAME N` is true the first N times.
FAILS = 'fails() { echo >> "$1.calls"; [ $(wc -l < "$1.calls") -le "${2:-0}" ]; }\n'
STAND_INS = {
    "gpmpi": """
        if [ $1 = show ]; then cat job.h5; exit; fi
        [ -z "$SAVES" ] || echo "$SAVES" > job.h5
        trap 'exit $STATUS' USR1
        [ -z "$SIGNAL" ] || kill -$SIGNAL $PPID
        while [ "$SIGNAL" = USR1 ]; do /bin/sleep 0.01; done
        exit $STATUS
    """,
    "squeue": 'fails squeue $QUEUE_FAILS && exit 1; [ -n "$SQUEUE_STATES" ] || echo "${ANSWER-RUNNING}"',
    "scontrol": 'fails scontrol $SCONTROL_FAILS && exit 1; echo "<$*>"',
    "sleep": "",
}


@pytest.fixture(autouse=True)
def stand_ins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in STAND_INS.items():
        Path(name).write_text(f"#!/bin/sh\n{FAILS}{text}\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SQUEUE_STATES", "PENDING")


FURTHER = {"SAVES": "unfinished 20", "STATUS": "75"}


@pytest.mark.parametrize(
    ("env", "said"),
    [
        (FURTHER, "<requeue 7>"),
        (FURTHER | {"STATUS": "143"}, "<requeue 7>"),  # KillOnBadExit
        (FURTHER | {"QUEUE_FAILS": "2", "SCONTROL_FAILS": "2"}, "<requeue 7>"),
        (FURTHER | {"QUEUE_FAILS": "99"}, "<requeue 7>"),
        ({"STATUS": "138", "SIGNAL": "USR1"}, "<requeue 7>"),
        (FURTHER | {"QUEUE_FAILS": "99", "SIGNAL": "TERM"}, "it was told to end"),
        (FURTHER | {"ANSWER": "COMPLETING"}, "SLURM has it as COMPLETING"),
        (FURTHER | {"SCONTROL_FAILS": "99"}, "scontrol requeue failed"),
        ({"STATUS": "137"}, "failed with status 137 and saved nothing new"),
        ({"STATUS": "2", "SIGNAL": "USR1"}, "failed with status 2"),
        ({"SAVES": "finished 30", "STATUS": "1"}, ""),  # --strict
        ({"SAVES": "finished 30", "STATUS": "0"}, ""),
    ],
)
def test_the_result_decides_and_the_log_says_why(env, said):
    Path("job.h5").write_text("unfinished 10\n")
    ended = launch(["bash", SCRIPT, "job.toml", "job.h5"], env | {"GPMPI_LAUNCHER": "env"})
    assert ended.returncode == int(env["STATUS"]), ended.stderr
    assert said in ended.stdout if said else ended.stdout == ""
    assert ("<requeue" in ended.stdout) == said.startswith("<")
    assert ("does not requeue" in ended.stdout) == said[:1].isalpha()


@pytest.mark.parametrize(
    ("env", "left"),
    [
        ({"ANSWER": "1:00:05"}, 3605),
        ({"ANSWER": "10:00", "QUEUE_FAILS": "1"}, 600),
        ({"ANSWER": "UNLIMITED"}, math.inf),
        ({"ANSWER": ""}, None),
        ({"ANSWER": "", "SLURM_JOB_END_TIME": "1500"}, 500),
    ],
)
def test_the_time_left(monkeypatch, env, left):
    monkeypatch.setattr(time, "time", lambda: 1000)
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    assert slurm_time_left() == left
