import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import polyrobust as pr
import statespace_bridge as ssb


def test_the_pole_map_marks_the_vertices_poles_in_the_true_region(position_design):
    d, ax = position_design, Figure().subplots()
    assert pr.plots.poles(d.plants, d.controller, d.spec, label="_$\\oops$", ax=ax) is ax
    marked = next(line for line in ax.lines if line.get_marker() == "x").get_xydata() @ [1, 1j]
    assert marked == pytest.approx(pr.closed_loop_poles(d.plants, d.controller).ravel())
    points = np.random.default_rng(0).uniform([-1, 0], 1, (300, 2))
    assert np.array_equal(
        ax.collections[0].get_paths()[0].contains_points(points), d.spec.contains(points @ [1, 1j])
    )
    ax.figure.canvas.draw()
    assert len(ax.get_legend().texts) == 1


def test_every_figure_draws_on_the_axes_it_is_given(position_design, state_design):
    loop, state = (
        (position_design.plants, position_design.controller),
        (state_design.plants, state_design.controller),
    )
    continuous = ssb.PolytopicSystem([(1, 1), (2, 1)], dt=0), [[4]], pr.PoleSpec(damping=0.5)
    for draw, arguments in [
        (pr.plots.step, loop),
        (pr.plots.sensitivity, loop),
        (pr.plots.value_sets, loop),
        (pr.plots.polytope, ([1, -0.5, 0.2],)),
        (ssb.plots.poles, state),
        (ssb.plots.poles, continuous),
        (ssb.plots.sensitivity, state),
        (ssb.plots.region, (ssb.regions.cone(40),)),
    ]:
        ax = Figure().subplots()
        assert draw(*arguments, ax=ax).has_data()
    assert not plt.get_fignums()
    assert pr.plots.polytope([1, -0.5, 0.2, 0.1]).name == "3d"
    plt.close("all")
