"""Input as people type it and save it."""

import threading
import warnings

import control
import numpy as np
import pytest
from scipy.io import savemat

import polyrobust as pr
import statespace_bridge as ssb


def plant(formula, **parameters):
    centre = pr.PlantFamily.from_parameters(formula, {"k": 2, **parameters}, dt=0.1).center
    return np.r_[centre.b, centre.a]


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ("k/(2s+1)", "k/(2*s+1)"),
        ("k(s+3)/[s(s+1)(s+2)]", "k*(s+3)/(s*(s+1)*(s+2))"),
        ("k/(2s\u00b2+s\u20131)", "k/(2*s^2+s-1)"),
        ("k/(s^2(s+1))", "k/(s^2*(s+1))"),
        ("G(s) = k e^(-0.2s)/(s+2\u03c0)", "k*exp(-0.2*s)/(s+2*pi)"),
        ("k\u22c5e\u207b\u02e2./(s.^2+1)", "k*exp(-s)/(s^2+1)"),
        ("k z\u207b\u00b9/(1-0.5z\u207b\u00b9)", "k/(z-0.5)"),
        ("2e-1k/(1e1s+1)", "0.2*k/(10*s+1)"),
    ],
)
def test_formulas_as_on_paper(typed, clean):
    assert plant(typed) == pytest.approx(plant(clean))


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("k/2s", "k/(2*s) or k/2*s"),
        ("k/(s+1)(s+2)", "k/((s+1)*(s+2)) or k/(s+1)*(s+2)"),
        ("k*e^-2s/(s+1)", "k*e^(-2*s)/(s+1) or"),
        ("k/(Ts+1)", "T*s for a product"),
        ("\\frac{k}{s}", "LaTeX"),
        ("k/(((s+1)^200)^200)^200", "above the limit"),
    ],
)
def test_a_doubtful_formula_is_explained(typed, said):
    with pytest.raises(ValueError) as error:
        plant(typed)
    assert said in str(error.value) and "did you mean" not in str(error.value)


def test_a_formula_of_numbers():
    (only,) = pr.PlantFamily.from_parameters("2/(3s+1)", {}, dt=0.1)
    assert np.r_[only.b, only.a] == pytest.approx(plant("k/(3*s+1)"))
    study = ssb.Study.from_dict({"plant": {"model": "2/(3s+1)", "dt": 0.1}})
    assert study.plant.nominal.b == pytest.approx(only.b)


def test_a_workspace_and_a_struct(tmp_path):
    matrices = {"A": [[0, 1], [-2, -0.4]], "B": [[0], [1.0]], "C": [[1.0, 0]]}
    savemat(tmp_path / "workspace.mat", matrices | {"d": 0.4})
    savemat(tmp_path / "struct.mat", {"sys": matrices | {"D": 0.5}, "d": 0.4})

    def feedthrough(name):
        data = {"plant": {"file": name, "dt": 0.1, "continuous": True}}
        return ssb.Study.from_dict(data, folder=tmp_path).plant.system.D.item()

    with pytest.warns(UserWarning, match="d is left out"):
        assert feedthrough("workspace.mat") == 0
    assert feedthrough("struct.mat") == 0.5


def test_sizes_and_time_bases_are_checked_first():
    with pytest.raises(ValueError, match="inputs or outputs is 61"):
        ssb.PolytopicSystem.from_parameters([["k/(s+1)"] * 61] * 61, {"k": (1, 2)}, dt=0.1)
    with pytest.raises(ValueError, match="dt=None"):
        ssb.PolytopicSystem([control.tf([[[2], [1]]], [[[1], [1, -0.6]]], None)])


def test_repeated_poles_that_need_a_jordan_block():
    A, B = np.eye(4) + np.diag([1, 1, 0], 1), np.eye(4)[:, 2:]
    K = ssb.place(ssb.PolytopicSystem([(A, B)]), [0.5, 0.5, 0.4, 0.4]).controller.K
    assert np.poly(A - B @ K) == pytest.approx(np.poly([0.5, 0.5, 0.4, 0.4]))


def test_a_thread_leaves_the_warning_filters_alone():
    seen, before = [], list(warnings.filters)

    def model(k):
        seen.append(list(warnings.filters))
        return [k], [1, 1]

    thread = threading.Thread(
        target=lambda: pr.PlantFamily.from_parameters(model, {"k": (1, 2)}, dt=0.1)
    )
    thread.start()
    thread.join()
    assert seen[0] == before


def test_users_text_stays_text_in_a_notebook():
    name = "<i>$x$"
    plants = pr.PlantFamily([pr.Plant([0, 1], [1, -0.5], dt=1)])
    result = ssb.compare(
        ssb.Study.from_plants(plants, methods=[{"method": "deadbeat", "name": name}])
    )
    design, u = result.rows[0].design, np.arange(60) > 5
    fit = pr.fit(pr.Log(np.arange(60), u, np.cumsum(u), name=name), "k/s")
    mine = pr.Design(design.controller, design.verdict, plants, design.spec, name)
    for shown in (thing._repr_html_() for thing in (result, fit, mine)):
        assert "<table>" in shown and "&lt;i&gt;<span>$" in shown
    assert "holds (proved)" in design.verdict._repr_html_()


def test_a_mat_file_with_too_many_states_is_refused_for_that(tmp_path):
    savemat(
        tmp_path / "rod.mat", {"A": -np.eye(300), "E": np.zeros((300, 300)), "B": np.eye(300, 1)}
    )
    study = tmp_path / "study.toml"
    study.write_text('[plant]\nfile = "rod.mat"\ndt = 0.1\ncontinuous = true\n')
    with pytest.raises(ValueError, match="number of states of A is 300, above the limit of 60"):
        ssb.Study.load(study)
