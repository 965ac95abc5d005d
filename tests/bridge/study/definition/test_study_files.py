"""Test how study files and .mat files are read, and how their mistakes are reported."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import expm

import polyrobust as pr
import statespace_bridge as ssb

STUDY = """version = 1
name = "Kessel Süd"
[plant]
dt = 0.1
b = [0, [0.9, 1.1]]
a = [1, -0.9]
[spec]
radius = 0.8
[[methods]]
method = "deadbeat"
"""


def load(folder, content):
    """Write text or bytes as a study file, and load it."""
    (folder / "s.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return ssb.Study.load(folder / "s.toml")


@pytest.mark.parametrize(
    "content",
    [
        STUDY.encode("utf-8-sig"),
        STUDY.replace("\n", "\r\n").encode("utf-16"),
        STUDY.encode("utf-16-be"),
        STUDY.encode("cp1252"),
        STUDY.replace("\n", "\r"),
        STUDY.upper().replace("KESSEL SÜD", "Kessel Süd"),
    ],
    ids=["bom", "utf-16", "unmarked", "code page", "cr", "upper case"],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_files_as_people_save_them(tmp_path, content):
    assert (
        ssb.compare(load(tmp_path, content)).to_json()
        == ssb.compare(load(tmp_path, STUDY)).to_json()
    )


def test_a_guessed_code_page_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 2 is not UTF-8"):
        load(tmp_path, STUDY.replace("Süd", "юг").encode("cp1251"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius", "raduis", r"spec\.raduis: unknown key; did you mean radius"),
        ("dt = 0.1", "dt = 0,1", "dt, line 4: write a decimal point"),
        ("dt = 0.1", 'dt = "0,1"', r"plant\.dt: .*decimal comma"),
        ("[1, -0.9]", "[1, -0,9]", "a, line 6: in -0,9, write a decimal point"),
        ("[0.9, 1.1]", "[1.1, 0.9]", r"b\[1\] is a reversed interval"),
        ("[1, -0.9]", "[[1, 0], [1]]", "A is ragged"),
        ("[1, -0.9]", "[1, nan]", r"a\[1\] must be finite"),
        ("radius = 0.8", "radius = 8", "spec: radius must lie"),
        ("radius = 0.8", "radius = 0.8\nRadius = 0.7", "given twice"),
        ("version = 1", "version = 2", "version: this release reads version 1"),
        ('"deadbeat"', "\"__import__('os')\"", "method must be one of"),
        ('"deadbeat"', '"deadbeat"\nxe = 0.5', "xe is not for method deadbeat"),
        ('"deadbeat"', '"lmi"\nshape = "blob"', r"methods\[0\]: shape must be one of"),
        ("[[methods]]", "[methods]", "double brackets"),
        ("a = [1, -0.9]", "", "needs num and den, or b and a"),
        ("[spec]", "[scenario]\nmass = 1\n[spec]", "mass applies to"),
        ("[spec]", "[scenario]\nstep = [1, 2]\n[spec]", "step must be one number"),
    ],
)
def test_a_mistake_is_named_with_its_key(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, STUDY.replace(old, new))


def test_interval_matrices_and_continuous_time():
    plant = {"dt": 0.1, "continuous": True, "A": [[0, 1], [[-2, -1], 0]], "B": [0, 1], "C": [1, 0]}
    system = ssb.Study.from_dict({"plant": plant}).plant.system
    assert system.A[:, 0, 0] == pytest.approx(np.cos(0.1 * np.sqrt([2, 1])))


def test_plants_from_mat_files(tmp_path):
    def read_plant(**variables):
        savemat(tmp_path / "p.mat", variables)
        return load(tmp_path, '[plant]\nfile = "p.mat"\ndt = 0.1').plant

    A = np.arange(12.0).reshape(2, 2, 3)
    assert np.array_equal(read_plant(A=A, B=[[0], [1]], Ts=0.1).system.A, np.moveaxis(A, 2, 0))
    cells = np.empty(2, dtype=object)
    cells[:] = [np.array([1.0, 1]), np.array([1.0, 2, 1])]
    assert read_plant(num=1.0, den=cells).family.a[0, 1] == pytest.approx(-np.exp(-0.1))
    assert read_plant(b=[[0, 1], [0, 2]], a=[1, -0.5]).family.b.tolist() == [[0, 1], [0, 2]]
    assert read_plant(b=[[0], [2]], a=[[1], [-0.5]]).family.b.tolist() == [[0, 2]]
    with pytest.raises(ValueError, match="different sampling periods"):
        read_plant(A=0.5, B=1, Ts=0.2)
    with pytest.raises(ValueError, match="save them as b and a"):
        read_plant(num=0.1, den=[1, -0.9], Ts=0.1)
    with pytest.raises(ValueError, match="but holds G"):
        read_plant(G=1)
    (tmp_path / "p.mat").write_text("not MATLAB")
    with pytest.raises(ValueError, match=r"plant\.file: .* is not a \.mat file"):
        ssb.Study.load(tmp_path / "s.toml")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "s.toml").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(ValueError, match="above the limit"):
        ssb.Study.load(tmp_path / "s.toml")


@pytest.mark.parametrize(
    "plant",
    [
        'model = "K / (M*s^2 + m*s + K)"',
        'num = ["K"]\nden = ["M", "m", "K"]',
        'continuous = true\nA = [[0, 1], ["-K/M", "-m/M"]]\nB = [0, "K/M"]\nC = [1, 0]',
    ],
    ids=["model", "coefficients", "matrices"],
)
def test_formulas_with_names_that_keep_their_case(tmp_path, plant):
    rest = '[plant.parameters]\nK = [1, 2]\nM = [1, 1.5]\nm = 3\n[[methods]]\nmethod = "robust"'
    study = load(tmp_path, f"[plant]\ndt = 0.1\n{plant}\n{rest}\nradius = 0.95")
    expected = pr.Plant.from_control(([2], [1.5, 3, 2]), dt=0.1)
    assert study.plant.family[-1].b == pytest.approx(expected.b)
    result = ssb.compare(study)
    assert result.rows[0].record()["proved"]
    assert "every plant with K in [1, 2], M in [1, 1.5]" in str(result)


def test_continuous_interval_matrices_are_designed_for_as_a_box():
    plant = {"dt": 0.1, "continuous": True, "A": [[0, 1], [[-700, -400], -1]], "B": [0, 100]}
    data = {"plant": plant, "spec": {"radius": 0.9}, "methods": [{"method": "polynomial"}]}
    design = ssb.compare(ssb.Study.from_dict(data)).rows[0].design
    assert design.verdict.proved
    for stiffness in np.linspace(400, 700, 30):
        step = expm(0.1 * np.array([[0, 1, 0], [-stiffness, -1, 100], [0, 0, 0]]))
        assert (
            np.abs(np.linalg.eigvals(step[:2, :2] - step[:2, 2:] @ design.controller.K)).max() < 0.9
        )


A = [[1.2, 0.1], [0.3, 0.2]]
B = [[0.5], [0.1]]
C = [[1.0, 0]]


def from_mat(folder, variables, **keys):
    """Save variables as a .mat file, and return the plant of a study that names it."""
    savemat(folder / "p.mat", variables)
    return ssb.Study.from_dict({"plant": {"file": "p.mat", **keys}}, folder=folder).plant


@pytest.mark.parametrize(
    ("variables", "keys", "twin"),
    [
        ({"a": A, "b": B, "c": C, "d": 0.0, "Ts": np.float32(0.1)}, {}, {"A": A, "B": B, "C": C}),
        (
            {"a": A, "b": B, "c": C, "d": 2.0, "Ts": 0},
            {"dt": 0.1},
            {"A": A, "B": B, "C": C, "D": 2, "continuous": True},
        ),
        (
            {"A": np.multiply(A, 2), "B": np.multiply(B, 2), "c": C, "E": 2 * np.eye(2), "Ts": 0.1},
            {},
            {"A": A, "B": B, "C": C},
        ),
        ({"A": [1, -0.9], "B": [0, 0.1], "Ts": 0.1}, {}, {"a": [1, -0.9], "b": [0, 0.1]}),
        ({"b": [0, 2.0], "a": [1, 0.5], "Ts": 0}, {"dt": 0.1}, {"num": [2], "den": [1, 0.5]}),
        (
            {"num": 2.0, "den": [1, -0.5], "Ts": 0.1},
            {"continuous": False},
            {"b": [0, 2], "a": [1, -0.5]},
        ),
        ({"num": 1.0, "den": np.full((1, 2, 2), 3.0)}, {"dt": 0.1}, {"num": [1], "den": [3, 3]}),
    ],
)
def test_a_mat_file_reads_as_its_typed_twin(tmp_path, variables, keys, twin):
    read = from_mat(tmp_path, variables, **keys).family[0]
    typed = ssb.Study.from_dict({"plant": {"dt": 0.1, **twin}}).plant.family[0]
    assert [*read.b, *read.a, read.dt] == pytest.approx([*typed.b, *typed.a, 0.1], rel=1e-12)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": A, "b": B}, "could be matrices, or rows of polynomials"),
        ({"a": [1, 0.5], "b": [0, 1], "c": [1, 0.2]}, "no place for c"),
        ({"num": [[1.0], [2.0]], "den": [1, 3, 5]}, "num is a column"),
        ({"A": A, "B": B, "E": np.ones((2, 2))}, "E must be invertible"),
        ({"A": A, "B": B, "Ts": 0.1, "dt": 0.2}, "several periods"),
        ({"A": A, "B": B, "InputDelay": 2}, "InputDelay is not read"),
        ({"A": np.empty((0, 0), object), "B": B}, "A is empty"),
    ],
)
def test_an_ambiguous_mat_file_is_refused(tmp_path, variables, message):
    with pytest.raises(ValueError, match=message):
        from_mat(tmp_path, variables, dt=0.1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("A = [0,1; -2,-3]", "semicolon"),
        ("den = [1,2];", "semicolon"),
        ("den = [1,2] % x", "percent"),
        ("den = [1 2]", "commas"),
    ],
)
def test_matlab_habits_are_named(tmp_path, line, cause):
    with pytest.raises(ValueError, match=cause):
        load(tmp_path, f"[plant]\n{line}\n")
