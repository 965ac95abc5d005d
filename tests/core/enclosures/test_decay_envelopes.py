import numpy as np
import pytest
from scipy.signal import lfilter

import polyrobust as pr
from polyrobust.analysis.loop import Loop
from polyrobust.enclosures.steps.decay_envelopes import Blocks
from polyrobust.verification.polynomial import polynomial_steps


def fading(random, *shape):
    return random.random(shape) * np.exp(-np.arange(shape[-1]) / random.uniform(5, 100))


def test_a_delayed_convolution_and_a_feedback_stay_under_their_peaks():
    random = np.random.default_rng(0)
    for _ in range(100):
        count, lag = random.integers(20, 500), random.integers(40)
        blocks, (g, r) = Blocks.over(count, lag), fading(random, 2, 1, 1, count)
        g *= 0.6 / g.sum()
        delayed, drive = np.pad(g[0, 0], (lag, 0)), np.pad(r[0, 0], (0, 3 * count))
        bound = blocks.convolved(blocks.peaks(r), blocks.sums(g))
        assert np.all(blocks.peaks(lfilter(delayed, 1, drive)) <= bound * (1 + 1e-12))
        e = lfilter([1], np.eye(1, len(delayed))[0] - delayed, drive)
        bound = blocks.fed_back(blocks.sums(g), blocks.peaks(r), r.max(axis=-1) / 0.4)
        assert np.all(blocks.peaks(e) <= bound * (1 + 1e-12))


MODELS = ["k*a / (s + a)", "k*a / (s^2 + s + a)", "k * (0.2*s + a) / (s + a)", "k*a / (s^2 + a*s)"]


def used_share(seed):
    """The most of an enclosure's radius that a member's step uses, and the enclosure."""
    random = np.random.default_rng(seed)
    model, source = MODELS[seed % 4], ("reference", "load")[seed // 4 % 2]
    centre, dt = random.uniform([0.7, 0.3, 1], [1.3, 0.8, 2]), random.uniform(0.02, 0.1)
    half = centre * 10 ** random.uniform(-2.3, -0.8, 3)
    box = dict(zip("kaL", zip(centre - half, centre + half)))
    plants = pr.PlantFamily.from_parameters(f"exp(-L*s) * {model}", box, dt=dt)
    gains = (0.15, 0.008 * (seed % 3), 0) if seed % 4 == 3 else (0.2, 0.07 * (seed % 3), 0)
    law = pr.PID(*gains, b=random.random()).sample(dt)
    piece = polynomial_steps.across_delay_intervals(
        Loop.of(plants, law), source, plants.box, plants.box.model
    )
    (y,) = piece.enclose(*piece.limits.T[:, None], np.arange(2))
    count, shares = y.coefficients.shape[-1], []
    later = np.minimum(np.arange(2 * count), count - 1)
    for point in np.clip(random.uniform(-2, 2, (12, 3)), -1, 1):
        G = plants.box.plant_at(centre + half * point)
        c = np.polynomial.polynomial.polyadd(np.convolve(G.a, law.p), np.convolve(G.b, law.q))
        tops = [(G.b, law.p), (-G.b, law.q)] if source == "load" else [(G.b, law.t), (G.a, law.t)]
        true = [lfilter(np.convolve(*top), c, np.ones(2 * count)) for top in tops]
        guess = np.tensordot((point**y.monomials.exponents).prod(axis=1), y.coefficients, 1)
        shares.append(np.abs(true - guess[:, later]) / y.radius[:, later])
    return np.max(shares), y


@pytest.mark.parametrize("seed", range(12))
def test_a_step_over_an_uncertain_dead_time_is_enclosed_at_every_sample(seed):
    share, y = used_share(seed)
    assert 0 < share < 1
    if seed == 1:  # with integral action, the output is known best at the end
        assert y.radius[0, -1] < y.radius[0].max() / 20
