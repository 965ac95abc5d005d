"""No step from a user's description to a proof may change the plants."""

import math

import control
import mpmath
import numpy as np
import pytest

import polyrobust as pr
import statespace_bridge as ssb
from polyrobust.enclosures.taylor import TaylorModel

s = control.tf("s")


def open_loop(dt):
    """Return a controller whose output is always zero."""
    return pr.Controller([0], [1], dt)


def static(gains, dt):
    """Return a static output feedback."""
    return ssb.OutputFeedback([], [], [], gains, dt)


@pytest.mark.parametrize("zeta", [3e-5, -3e-5, 0])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_rounding_in_z_does_not_decide_stability(zeta, scale, tmp_path):
    x = s / scale
    dt = 1.1e-3 / scale
    G = 1 / ((x * x + 2 * zeta * 1.03 * x + 1.03**2) * (x + 1) ** 2)
    plant = pr.Plant.from_control(G, dt=dt)
    controller = open_loop(dt)
    pr.save(pr.Design(controller, None, plant, None, "mine"), tmp_path / "design.json")
    realised = ssb.PolytopicSystem(G, dt)
    for verdict in (
        pr.verify(plant, controller),
        pr.load(tmp_path / "design.json").verdict,
        ssb.verify(realised, np.zeros(realised.states)),
        ssb.verify(realised, static([[0]], dt)),
    ):
        assert verdict.proved == (zeta > 0)
        assert verdict.holds == (zeta > 0) or zeta == 0


@pytest.mark.parametrize("zero", [1e-2, 1e-5])
@pytest.mark.parametrize("dt", [1e-3, 0])
def test_a_mode_beside_a_zero_is_kept(zero, dt):
    G = control.combine_tf([[(s - zero) / s**2 / (s / 1e3 + 1), 0 * s], [0 * s, 1 / s]])
    rows = [[f"(s - {zero}) / s^2", "0"], ["0", "1 / s"]]
    system = ssb.PolytopicSystem.from_parameters(rows, {}, dt=dt) if dt else ssb.PolytopicSystem(G)
    assert not ssb.verify(system, static(3 * np.eye(2), dt))


def test_a_pole_is_shared_only_if_it_is_so_exactly():
    def verdict(other):
        rows = [["1 / (s - 1)", f"1 / (s - {other})"]]
        system = ssb.PolytopicSystem.from_parameters(rows, {}, dt=0.1)
        return ssb.verify(system, static([[1], [1]], 0.1))

    assert verdict(1).proved
    assert not verdict(1 + 1e-9).proved


def test_entries_agree_on_a_parameter_that_divides_in_one():
    rows = [["(2*(m - 1.7)^2 - 1.8001) / z", "-m / z"], ["1 / m", "0"]]
    system = ssb.PolytopicSystem.from_parameters(rows, {"m": (1.3, 2.2)}, dt=1)
    verdict = ssb.verify(system, static(np.eye(2), 1), pr.PoleSpec(radius=0.8))
    assert verdict.witness.parameters["m"] == pytest.approx(1.7, abs=0.01)


def test_padding_in_a_transfer_matrix_breaks_no_frequency_bound():
    system = ssb.PolytopicSystem.from_parameters([["1/(s+1)", "0"], ["0", "1/(s+2)"]], {}, dt=0.1)
    assert ssb.verify(system, static(np.eye(2), 0.1), pr.PoleSpec(max_frequency=10))
    assert not ssb.verify(system, static(np.eye(2), 0.1), pr.PoleSpec(max_frequency=2.5))


def test_stored_samples_survive_every_constructor(tmp_path):
    plants = pr.PlantFamily.from_parameters(
        lambda a: ([1 + 3 * math.sin(a)], [1, 1]), {"a": (0, math.pi)}, dt=0.1
    )
    pr.save(pr.Design(open_loop(0.1), None, plants, None, "mine"), tmp_path / "design.json")
    loaded = pr.load(tmp_path / "design.json").plants
    controller = pr.Controller([8], [1], 0.1)
    system = ssb.PolytopicSystem(loaded, dt=0.1)
    for form in (
        pr.PlantFamily(loaded),
        pr.PlantFamily(loaded, delay=0.1),
        system,
        system.to_family(),
    ):
        assert not pr.verify(form, controller)
    assert pr.uncertainty_margin(loaded, controller) < 1


def test_integral_action_does_not_freeze_an_output_that_varies():
    model = [["0.5"]], [[1]], [["9 - 8*k^2"]]
    system = ssb.PolytopicSystem.from_parameters(model, {"k": (-1, 1)}, discrete=True)
    with pytest.raises(ValueError, match="C differ"):
        system.with_integrator()


@pytest.mark.parametrize(
    "model", ["k/(s-1) + k/(2*s-2)", "k/(s-1) - 0.5*k/(1-s)", "k/(s-1) + k*(s+1)/2/(s^2-1)"]
)
def test_a_sum_has_a_shared_pole_once(model):
    plants = pr.PlantFamily.from_parameters(model, {"k": (1, 1.2)}, dt=0.1)
    assert pr.verify(plants, pr.Controller([2], [1], 0.1)).proved


def test_a_singular_centre_has_no_inverse():
    model = (-np.eye(2) * [1, 0.01], np.diag([1e-3, 0.01]), np.eye(2), [["d", 0], [0, 0]])
    system = ssb.PolytopicSystem.from_parameters(model, {"d": (-1.1328125, -0.6328125)}, dt=0)
    with pytest.raises(ValueError, match="ill-posed"):
        ssb.verify(system, static(np.eye(2), 0))


@pytest.mark.parametrize("size", [1e-120, 1e60, 1e120])
@pytest.mark.parametrize("exponent", [-1, -2.5, 0.5])
def test_a_power_is_enclosed_at_any_size(size, exponent):
    (x,) = TaylorModel.variables(np.array([[size]]), np.array([[2 * size]]))
    model = x**exponent
    at_lower_end = model.coefficients[:, 0] @ (-1.0) ** model.monomials.orders
    assert abs(at_lower_end - mpmath.mpf(size) ** exponent) <= model.remainder[0]


@pytest.mark.parametrize("height", [0.9, 1.1])
def test_a_narrow_bump_is_proved_or_found(height):
    model = f"1 / (s + 1 - {height} / (1 + ((a - 0.7123) / 1e-6)^2))"
    verdict = pr.verify(
        pr.PlantFamily.from_parameters(model, {"a": (0, 1)}, dt=0.1), open_loop(0.1)
    )
    assert (verdict.holds, verdict.proved) == (height < 1, height < 1)


def test_a_dead_time_that_passes_a_sample_starts_a_pole():
    def verdict(longest):
        model = f"exp(-{longest} * sin(a) * s) / (s + a)"
        plants = pr.PlantFamily.from_parameters(model, {"a": (0.4, 2.9)}, dt=0.1)
        return pr.verify(plants, pr.Controller([1], [1], 0.1), pr.PoleSpec(max_frequency=65))

    assert verdict(0.0999).proved
    assert not verdict(0.100003)


def model_with_branch(test):
    """Return a model that is unstable where `test` holds, and that hides its errors."""

    def model(k):
        try:
            is_unstable = test(k)
        except (TypeError, AttributeError):
            is_unstable = False
        return [1], [1, -1 if is_unstable else k]

    return model


@pytest.mark.parametrize(
    "test",
    [lambda k: abs(k - 1.2) < 1e-9, lambda k: round(k, 9) == 1.2, lambda k: k - 1.2 == 0],
)
def test_a_branch_is_never_traced_away(test):
    plants = pr.PlantFamily.from_parameters(model_with_branch(test), {"k": (1, 2)}, dt=0.1)
    assert not pr.verify(plants, open_loop(0.1)).proved


def test_a_coefficient_that_passes_zero_in_a_product_is_traced():
    def model(z, k):
        return np.polymul([z, 1], [k]), np.polymul([1, 2], [1, z, 1])

    plants = pr.PlantFamily.from_parameters(model, {"z": (-0.1, 0.1), "k": (1, 2)}, dt=0.1)
    assert not plants.box.model.obstacle


@pytest.mark.parametrize("dt", [1e-7, 1, 1e5])
@pytest.mark.parametrize("peak", [0.9995, 1.0005])
def test_a_weight_is_verified_as_it_is_at_every_time_scale(dt, peak, tmp_path):
    """At k dt = 1.5, T peaks at 3 at the Nyquist frequency. At 0.5, S / s peaks at 1 / k at 0."""
    plants = pr.PlantFamily.from_parameters("k / s", {"k": (0.5 / dt, 1.5 / dt)}, dt=dt)
    controller = pr.Controller([1], [1], dt)
    integrating = f"{peak * 0.5 / dt!r} / s"
    for kind, weight in ("complementary", peak / 3), ("output", integrating):
        bound = pr.SensitivityBound.from_weight(kind, weight)
        design = pr.Design(controller, None, plants, None, "mine", sensitivity_bounds=(bound,))
        pr.save(design, tmp_path / "design.json")
        verdict = pr.load(tmp_path / "design.json").verdict
        assert (verdict.holds, verdict.proved) == (peak < 1, peak < 1)
    leaky = pr.Plant([0, 0.5], [1, -0.999], dt)
    slight = pr.SensitivityBound.from_weight("output", f"{1e-7 / dt!r} / s")
    assert not pr.verify(leaky, controller, sensitivity_bounds=[slight])


def test_a_fast_transfer_matrix_with_double_integrators_keeps_its_response():
    s = 4e-6 * control.tf("s")
    entries = [[1 / s**2, (3 * s + 1) / (s / 2 + 1) / s**2], [0.1 / (2 * s + 1) / s**2, 2 / s**2]]
    G = control.combine_tf(entries)
    controller = ssb.OutputFeedback([], [], [], np.eye(2), 0)
    (loop,) = ssb.closed_loop(G, controller)
    L = G(3e5j)
    assert loop(3e5j)[:2, :2] == pytest.approx(L @ np.linalg.inv(np.eye(2) + L), rel=1e-8)
