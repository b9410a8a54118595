"""The course of a run, as every rank goes through it: open, play rounds, save."""

from __future__ import annotations

from contextlib import ExitStack, closing
from functools import partial

from gpmpi.cluster.signals import Stop
from gpmpi.ensemble import saving
from gpmpi.ensemble.progress import Quiet
from gpmpi.ensemble.request import Request
from gpmpi.ensemble.root import Root
from gpmpi.ensemble.rounds import Worker
from gpmpi.ensemble.shelf import Shelf
from gpmpi.ensemble.team import Team
from gpmpi.results.record import Record
from gpmpi.results.repeat import JobLike
from gpmpi.simulation.setup import prepare
from gpmpi.statistics.forest import Forest
from gpmpi.statistics.sums import Sums


def run_on(team: Team, given: JobLike, request: Request, stop: Stop, voice: Quiet) -> Record | None:
    """The record on the root, and None on the other ranks."""
    with team.together(), ExitStack() as held, closing(voice):
        root = Root(request, team.size, voice, held)  # idle on the other ranks
        job, seed, plan = team.from_root(lambda: root.open(given, stop))
        # By now the root has filled the cache.
        simulation = root.simulation if team.rank == 0 else prepare(job, plan)

        def integrate(block: int) -> Sums:
            first = block * plan.block
            return simulation.run_block(seed, first, min(plan.block, job.run.trajectories - first))

        if team.rank == 0:
            worker = Worker(team, root.conductor.forest, integrate, stop, root.conductor.tick)
        else:
            worker = Worker(team, Forest(plan.block, Shelf()), integrate, stop, lambda blocks: None)
        outcome = None
        while turn := team.from_root(partial(root.next_round, outcome)):
            outcome = worker.play(turn)

        to_keep = team.from_root(root.conclude)
        if to_keep is None:
            return root.record
        own = saving.keep_own(team, partial(simulation.keep, seed), plan.block, to_keep)
        if request.output is not None and saving.writes_in_parallel(team):
            return saving.write_together(team, request.output, root.record, own, to_keep)
        team.from_root(partial(root.save, saving.gather_kept(team, own, to_keep)))
        return root.record
