"""What the rest of gpmpi needs of result files."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from gpmpi.job.spec import Source
from gpmpi.results.reader import read_provenance, read_record
from gpmpi.results.record import Provenance
from gpmpi.results.writer import kept_path, subtree_path, write_record

__all__ = ["job_source", "kept_path", "read_record", "source_to_repeat", "subtree_path", "write_record"]


def job_source(path: str | Path) -> Source:
    """The job that made a result file, for `reread_job`."""
    return source_to_repeat(read_provenance(path))


def source_to_repeat(provenance: Provenance) -> Source:
    """The job with the seed that was used, which it does not hold where that was drawn."""
    source = provenance.source
    if len(provenance.seeds) != 1:
        return source
    seed = f"run.seed={provenance.seeds[0]}"
    return (
        source if source.overrides[-1:] == (seed,) else replace(source, overrides=(*source.overrides, seed))
    )
