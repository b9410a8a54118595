"""Read and check a job file. Nothing here knows any physics."""

from gpmpi.job.difference import job_difference
from gpmpi.job.reader import read_job, reread_job

__all__ = ["job_difference", "read_job", "reread_job"]
