import numpy as np
import pytest

from gpmpi.errors import InputError
from gpmpi.results.plot.draw import draw
from gpmpi.results.plot.panels import View, panels
from gpmpi.results.result import Result
from gpmpi.statistics.layout import Axis
from tests.results.samples import GAMMA, SITES, make_record, with_estimate, with_provenance


def cut(record, name, **view):
    return list(panels([Result(record)], [name], View(**view)))


def drawn(records, name, log=False):
    results = list(map(Result, records))
    return draw(
        results, [f"_file {k}" for k in range(len(results))], list(panels(results, [name], View())), log
    )


def test_a_complex_mean_gets_two_panels_and_a_scan_a_curve_for_each_point():
    record = make_record([GAMMA])
    real, imaginary = cut(record, "a")
    assert (real.quantity, imaginary.quantity) == ("Re a", "Im a")
    assert [trace.point for trace in real.traces] == ["gamma = 0.1", "gamma = 1"]
    np.testing.assert_array_equal(imaginary.traces[1].mean, record.summary.estimates["a"].mean[1].imag)


def test_a_long_scan_goes_along_the_x_axis():
    record = make_record([Axis("F", np.arange(9.0)), GAMMA])
    (panel,) = cut(record, "n", time=1.1)
    assert (panel.where, panel.traces[1].axes[0].name, panel.traces[1].point) == ("t = 1", "F", "gamma = 1")
    np.testing.assert_array_equal(panel.traces[1].mean, record.summary.estimates["n"].mean[:, 1, 2])
    assert len(cut(record, "n", against="time")[0].traces) == 18


def test_a_line_gives_a_profile_and_its_history_and_a_volume_a_slice():
    line = make_record(sites=SITES[:1])
    profile, history = cut(line, "profile")
    assert (profile.where, [axis.name for axis in history.traces[0].axes]) == ("t = 2", ["x", "t"])
    np.testing.assert_array_equal(history.traces[0].mean, line.summary.estimates["profile"].mean.T)
    volume = make_record(sites=[*SITES, Axis("z", np.arange(3))])
    (plane,) = cut(volume, "profile")
    assert plane.where == "z = 1, t = 2"
    np.testing.assert_array_equal(plane.traces[0].mean, volume.summary.estimates["profile"].mean[-1, :, :, 1])


@pytest.mark.parametrize(
    ("view", "cause"), [({"against": "gama"}, "Did you mean gamma"), ({"time": 3}, "end at 2")]
)
def test_a_view_that_the_file_lacks_is_refused(view, cause):
    with pytest.raises(InputError, match=cause):
        cut(make_record([GAMMA]), "n", **view)


def test_untrusted_points_are_marked_and_do_not_set_the_range():
    mean = np.array([1, 0.8, 0.6, 1.3, 1e48, -np.inf, np.nan])
    figure = drawn([with_estimate(make_record(samples=7, trusted_until=0.7), "n", mean=mean)], "n")
    (axes,) = figure.axes
    low, high = axes.get_ylim()
    assert 0.5 < low < 0.58 and 1.3 < high < 1.4
    marked = {line.get_marker(): (3 * line.get_xdata()).round().tolist() for line in axes.lines}
    assert [marked[marker] for marker in "x^vs"] == [[3], [4], [5], [6]]
    assert "not trusted" in figure.legends[0].get_texts()[-1].get_text()


def test_an_exact_file_is_a_thin_line_and_every_file_is_in_the_legend():
    figure = drawn([make_record(), with_provenance(make_record(), solver="exact")], "n")
    run, exact = figure.legends[0].legend_handles
    assert exact.get_linewidth() < run.get_linewidth()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_file 0", "_file 1"]


@pytest.mark.parametrize("value", [0, np.nan, -1e308])
def test_values_with_no_range_can_be_drawn(value):
    record = make_record(sites=SITES[:1], trusted_until=-1)
    figure = drawn([with_estimate(record, "p", "profile", mean=np.full((5, 3), value))], "p", log=value == 0)
    figure.draw_without_rendering()
    assert np.isfinite(figure.axes[0].get_ylim()).all()
