"""An exact solution can check a run only if the two share no algebra."""

import subprocess
import sys

from tests.exact.jobs import KERR, coherent, job
from tests.test_imports import IMPORTS, modules_in, part

OF_A_RUN = {"gpmpi.theory", "gpmpi.kernel", "gpmpi.simulation", "sympy"}
# A thermal job must set out from a run's occupation n₀. The state that it ends in does not depend on n₀.
START_OCCUPATION = ("gpmpi.exact.solver", "gpmpi.theory.thermal.start")
# A ground state is a coherent state, whose amplitudes tests/theory/states/test_ground.py checks.
GROUND_STATE = ("gpmpi.exact.solver", "gpmpi.theory.preparation")
# A field is rescaled to modes, which tests/simulation/space/test_grid.py checks against a ring.
FIELD_UNITS = ("gpmpi.exact.solver", "gpmpi.theory.grid_modes")


def test_only_the_numbers_of_a_start_are_imported_from_a_run():
    reached, new = set(), modules_in("exact")
    while new:
        reached |= new
        names = {name for module in new for name in IMPORTS.get(module, ())}
        new = {name for name in names if part(name) not in OF_A_RUN} - reached
    imports = {(module, name) for module in reached for name in IMPORTS.get(module, ())}
    assert {(module, name) for module, name in imports if part(name) in OF_A_RUN} == {
        START_OCCUPATION,
        GROUND_STATE,
        FIELD_UNITS,
    }


def test_a_job_in_time_is_solved_where_none_of_that_can_be_imported():
    driven = job(f"{KERR} + cos(t)*(a + dag(a))", ["a"], coherent(1))
    script = f"""
import sys
sys.modules.update(dict.fromkeys({sorted(OF_A_RUN)}))
import gpmpi
assert gpmpi.solve_exact({driven}).reliable
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
