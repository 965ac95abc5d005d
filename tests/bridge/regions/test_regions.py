"""Each region is compared with its definition, and each approximation with its true region."""

import numpy as np
import pytest
from oracles import damping

from statespace_bridge import regions
from statespace_bridge.regions.approximations import DAMPING_SHAPES, FREQUENCY_SHAPES

# Random points of the complex plane, at which membership is tested.
x, y = np.random.default_rng(0).uniform(-2, 2, (2, 3000))
Z = x + 1j * y


@pytest.mark.parametrize(
    ("region", "truth", "area"),
    [
        (regions.half_plane(0.3), x < 0.3, np.inf),
        (regions.strip(-1, 0.5), (x > -1) & (x < 0.5), np.inf),
        (
            regions.strip(-1, 0.5) & regions.horizontal_strip(1),
            (abs(x + 0.25) < 0.75) & (abs(y) < 1),
            3,
        ),
        (regions.disk(0.5, 1.2), abs(Z - 0.5) < 1.2, np.pi * 1.44),
        (regions.ellipse(0.5, 1, 0.3), np.hypot(x - 0.5, y / 0.3) < 1, np.pi * 0.3),
        (regions.cone(30, 1), abs(y) < (1 - x) / 3**0.5, np.inf),
        (
            regions.cone(45, -1, opens="right") & regions.half_plane(0),
            (abs(y) < x + 1) & (x < 0),
            1,
        ),
        (regions.polygon([1, 1j, -1 + 1j]), (abs(y) < np.minimum(1, 1 - x)) & (x > -1), 3),
    ],
    ids=str,
)
def test_basic_shapes(region, truth, area):
    assert np.array_equal(region.contains(Z), truth)
    rebuilt = regions.Region.from_matrices(region.R11, region.R12, region.R22)
    assert np.array_equal(rebuilt.contains(Z), truth)
    assert region.area == pytest.approx(area, rel=1e-5)
    outline = region.boundary(within=5)
    centre = outline.real.mean()
    assert region.contains(centre + (outline - centre) * 0.999).all()


@pytest.mark.parametrize("shape", DAMPING_SHAPES)
def test_every_damping_shape_lies_inside_the_spiral(shape):
    random = np.random.default_rng(1)
    for angle in [0.5, 5, 20, 89.9, *random.uniform(1, 89, 12)]:
        xe = random.uniform(0, 0.999) if shape == "angle-ellipse" else None
        region = regions.damping(angle, shape, xe=xe, refinement=int(random.integers(3)))
        z = region.boundary(1200)
        assert damping(z[abs(z - 1) > 1e-9]).min() >= np.cos(np.radians(angle)) - 1e-8, region
        assert 0 < region.coverage <= 1


@pytest.mark.parametrize("shape", FREQUENCY_SHAPES)
def test_every_frequency_shape_lies_inside_its_bound(shape):
    for theta in [1e-3, 1, 1.1, 1.25, 6, *np.random.default_rng(2).uniform(0, 3, 10)]:
        region = regions.frequency(theta * 10, 0.1, shape)
        z = region.boundary(1200)
        assert np.abs(np.log(z)).max() <= theta * (1 + 1e-7), region
        assert np.abs(z).max() <= 1 + 1e-9
        assert 0 < region.coverage <= 1


def test_coverage_against_counting():
    z = np.random.default_rng(3).uniform(-1, 1, (60_000, 2)) @ [1, 1j]
    region = regions.damping(60, xe=0.7)
    assert region.coverage == pytest.approx(
        region.contains(z).sum() / (damping(z) > 0.5).sum(), abs=0.015
    )
    region = regions.frequency(1, 1, "conic")
    in_true_region = (np.abs(np.log(z)) < 1) & (abs(z) < 1)
    counted = region.contains(z).sum() / in_true_region.sum()
    assert region.coverage == pytest.approx(counted, abs=0.015)


def test_the_ellipse_is_the_papers_where_that_fits():
    phi = np.radians(87)
    xM, yM = np.exp(-phi / np.tan(phi)) * np.array([np.cos(phi), np.sin(phi)])
    printed = regions.ellipse(xM, xM + np.exp(-np.pi / np.tan(phi)), yM)
    assert pytest.approx(printed.R12, rel=1e-5) == regions.damping(87, "ellipse").R12


def test_refinement_only_adds():
    coverages = [regions.damping(60, "polygon", refinement=k).coverage for k in range(4)]
    assert coverages == sorted(coverages)
    assert coverages[-1] > 0.98


def test_krokavec_and_filasovas_ellipse_is_a_disk():
    disk = regions.krokavec_disk(0.5, 0.3, 0.1, 0.095)
    ellipse = regions.ellipse(0.5, 0.3, 0.1)
    assert np.sqrt(disk.area / np.pi) == pytest.approx(0.1334, abs=1e-4)
    assert disk.contains([0.5 + 0.12j, 0.7]).tolist() == [True, False]
    assert ellipse.contains([0.5 + 0.12j, 0.7]).tolist() == [False, True]


@pytest.mark.parametrize("shape", DAMPING_SHAPES)
@pytest.mark.parametrize("angle", [89.999999, 89.99999999, np.nextafter(90, 0)])
def test_a_damping_angle_may_be_just_under_90_degrees(angle, shape):
    region = regions.damping(angle, shape)
    assert region.coverage == pytest.approx(regions.damping(89.999, shape).coverage, abs=1e-3)
    assert (np.abs(Z[region.contains(Z)]) < 1).all()
