"""How large a job may be. Each limit lies well above real use, and is checked before the work it bounds."""

JOB_BYTES = 16 << 20
JOB_LINES = 1_000_000
ENTRIES = 100_000  # keys and list entries, apart from long lists of plain numbers
TABLE_BYTES = 256 << 20
CHARACTERS = 500_000  # of one expression
NESTING = 40  # brackets within brackets
DEPTH = 120  # operations within operations, with time-dependent parameters written out
NODES = 500_000  # operations in all, likewise
OPERATOR_POWER = 64
POWER = 1024
NAMES = 10_000  # modes, variables or noises
SAMPLES = 1_000_000
STEPS = 10**9
SCAN_POINTS = 10_000
SITES = 1 << 24
SITE_VALUES = 1 << 27  # held by all parameters over all scan points
TRAJECTORIES = (1 << 48) - 1
SEED = (1 << 63) - 1
