"""Refusals raised deep in the algebra, which learn their place in the job on the way out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from gpmpi.job.spec import Job


class Refusal(ValueError):
    """The cause of an InputError, without its place."""


@contextmanager
def located(job: Job, key: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise job.source.error(key, str(refusal)) from None
