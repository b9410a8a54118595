"""Here because it compiles every job's kernels a second time."""

from tests.ensemble.running import NARROW_VECTORS
from tests.simulation.every_job import other_bits


def test_every_job_gives_the_same_bits_without_avx512(tmp_path):
    assert other_bits(tmp_path, NARROW_VECTORS) == {}
