"""What to try, in words that fit the run."""

from __future__ import annotations

from gpmpi.statistics.layout import Layout

MORE_TRAJECTORIES = "Run more trajectories."


def for_escapes(layout: Layout) -> str:
    if layout.untried_gauge and not layout.linear:
        return f"Try {layout.untried_gauge}, or {_stop_sooner(layout)}."
    return f"Try a shorter {_step(layout)}; if that changes nothing, {_stop_sooner(layout)}."


def for_weights(layout: Layout) -> str:
    if layout.thermal and layout.untried_gauge and not layout.linear:
        return f"Try {layout.untried_gauge}."
    if layout.thermal:
        return "Run more trajectories, or bring thermal.start_occupation nearer to the final occupation."
    if layout.untried_gauge:
        return "Run more trajectories, or end the run sooner."
    return "Run more trajectories, end the run sooner, or try a weaker drift gauge or none."


def for_mean_weight(layout: Layout) -> str:
    return f"Try a shorter {_step(layout)}; if the drift stays, the gauge has boundary terms of its own."


def for_moments(layout: Layout) -> str:
    if layout.untried_gauge:
        return f"Run more trajectories, or try {layout.untried_gauge}."
    return f"Run more trajectories, or {_stop_sooner(layout)}."


def for_step(layout: Layout) -> str:
    return f"Set a shorter {_step(layout)}."


def _step(layout: Layout) -> str:
    return "thermal.step" if layout.thermal else "time.step"


def _stop_sooner(layout: Layout) -> str:
    return "raise the temperature" if layout.thermal else "end the run sooner"
