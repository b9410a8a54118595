"""What is settled before the first trajectory, and stays so when a run is resumed, extended or merged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpmpi.statistics.layout import Layout


@dataclass(frozen=True, eq=False)
class Plan:
    layout: Layout
    block: int  # trajectories in a block; block b starts at trajectory b * block
    steps: tuple[np.ndarray, ...]  # for each scan point, the times that bound its steps, from 0
    # What was chosen, for people: "method", "drift_gauge", "diffusion_gauge", "gauge_reason", "step", ...
    choices: dict[str, str]
