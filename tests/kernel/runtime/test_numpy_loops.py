import math
import sys

import numpy as np
import pytest

from gpmpi.kernel.runtime.numpy_loops import FUNCTIONS, portable_numpy
from gpmpi.kernel.runtime.target import host

pytestmark = pytest.mark.skipif(
    not host().portable or sys.platform != "linux", reason="promised for x86 only"
)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_numpy_calls_the_c_library_during_a_run_and_gets_its_own_loops_back(name):
    function, in_c = getattr(np, name), getattr(math, name.replace("arc", "a").replace("power", "pow"))
    arguments = np.random.default_rng(0).random((function.nin, 5000)) + (name == "arccosh")
    own = function(*arguments)
    with portable_numpy():
        with portable_numpy():
            pass
        assert function(*arguments).tolist() == list(map(in_c, *arguments))
    assert function(*arguments).tolist() == own.tolist()
