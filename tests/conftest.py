import os
import signal
from pathlib import Path

# One cache for the whole suite and for the processes that it starts, apart from the user's own.
os.environ.setdefault("GPMPI_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "gpmpi"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell ignores Ctrl-C for what it starts in the background, and the runs under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
