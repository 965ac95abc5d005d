"""Step bounds within 1% of the worst case on random boxes, each checked by a simulation in SciPy.

Run with a first seed and a count to do only some. A single case is printed in full.
"""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import polyrobust as pr

FAULTS = ("wrong yes", "wrong no")
TIE = 1e-6  # a member this near a limit, as a share of it, counts for neither side
LONGEST = 2**15  # samples

# Each plant as a formula, and as its numerator and the factors of its denominator.
PLANTS: dict[str, Callable[..., tuple]] = {
    "k / (T*s + 1) / (a*s + 1) / (b*s/4 + 1)": lambda k, T, a, b: (
        [k],
        [[T, 1], [a, 1], [b / 4, 1]],
    ),
    "k * b / (T*s + a)": lambda k, T, a, b: ([k * b], [[T, a]]),
    "k / (T*s + 1) / (s^2/(9*a^2) + 0.2*b*s/a + 1)": lambda k, T, a, b: (
        [k],
        [[T, 1], [1 / (9 * a**2), 0.2 * b / a, 1]],
    ),
    "k * (1 - a*s/2) / (T*s + 1) / (b*s + 1)": lambda k, T, a, b: (
        [-k * a / 2, k],
        [[T, 1], [b, 1]],
    ),
    "k * a / (T*s) / (b*s/2 + 1)": lambda k, T, a, b: ([k * a], [[T, 0], [b / 2, 1]]),
    "k / (3*T*s - a) / (b*s/5 + 1)": lambda k, T, a, b: ([k], [[3 * T, -a], [b / 5, 1]]),
    # The gain of these two peaks inside the box.
    "k*(2 - k) * a*(2 - a) / (T*s + 1) / (b*s + 1)": lambda k, T, a, b: (
        [k * (2 - k) * a * (2 - a)],
        [[T, 1], [b, 1]],
    ),
    "k * (1 + 0.2*sin(8*a)) / (T*s + 1) / (s^2 + 1.5*b*s + 1)": lambda k, T, a, b: (
        [k * (1 + 0.2 * np.sin(8 * a))],
        [[T, 1], [1, 1.5 * b, 1]],
    ),
}
LIMITS = [
    *product(["reference"], ["overshoot", "undershoot", "rise_time", "settling_time", "max_input"]),
    *product(["load"], ["max_error", "settling_time", "max_input"]),
]


class Case:
    """A box under a PID. A point of it is k, T, a, b and the dead time."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        self.kind, self.name = LIMITS[seed % len(LIMITS)]
        self.formula = list(PLANTS)[3 if self.name == "undershoot" else random.integers(8)]
        fast = random.random() < 0.2
        self.dt = float(random.uniform(0.004, 0.02) if fast else random.uniform(0.08, 0.4))
        delay = self.dt * random.uniform(0.3, 3) * (random.random() < 0.6)
        centre = np.array([1, random.uniform(1, 3), 1, 1, delay])
        sides = random.permutation(5 if delay else 4)[: random.integers(1, 5)]
        shares = random.uniform(0.03, 0.25, (5, 2)) * np.isin(range(5), sides)[:, None]
        self.limits = centre[:, None] * (1 + shares * [-1, 1])
        self.corners = np.unique(list(product(*self.limits)), axis=0)
        self.size = float(random.choice([1, 1, -2.5, 0.01]))
        self.gap = random.choice([-1, 1]) * 10 ** random.uniform(-3.5, -2)  # positive leaves room
        self.tune()

    def tune(self) -> None:
        """The fastest of a few random laws. Some keep the reference out of the P and D terms."""
        random, laws = self.random, []
        while len(laws) < 4:
            kp, ti, td = 10 ** random.uniform([-0.7, 0.2, -1.3], [0.6, 1.1, -0.2])
            lag = np.exp(-5 * self.dt / td)
            self.p = np.array([1, -1, 0]) + np.round(lag * 2**30) / 2**30 * np.array([0, -1, 1])
            summed = kp * self.dt / ti * np.array([1, -lag, 0])
            self.q = kp * self.p + summed + kp * td * (1 - lag) / self.dt * np.array([1, -2, 1])
            self.t = summed if self.name != "overshoot" and random.random() < 0.3 else self.q
            radius = np.abs(np.linalg.eigvals(self.closed(self.corners)[0])).max()
            if radius < np.exp(-0.06 * self.dt):
                laws.append((radius, self.q, self.p, self.t))
        radius, self.q, self.p, self.t = min(laws, key=lambda law: law[0])
        self.samples = min(int(-16 / np.log(radius)) + 20, LONGEST)
        self.settled = int(random.uniform(1.5, 5) / -np.log(radius)) + 1

    def closed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each loop's matrix, and its rows for y and u, with the step's own column last.

        The state is the plant's, its last four inputs, and the law's two.
        """
        fractions = [PLANTS[self.formula](*point[:4]) for point in points]
        num = np.array([top for top, _ in fractions])
        den = np.array([reduce(np.convolve, factors) for _, factors in fractions])
        count, n = len(points), den.shape[1] - 1
        M = np.tile(np.eye(n + 1, k=-1), (count, 1, 1))
        M[:, 0, :n], M[:, 0, n], M[:, n] = -den[:, 1:] / den[:, :1], 1, 0
        whole, part = np.divmod(points[:, 4], self.dt)
        late, early = (expm(M * span[:, None, None])[:, :n] for span in (self.dt - part, part))
        x, past, own, step = np.split(np.tile(np.eye(n + 7), (count, 1, 1)), [n, n + 4, n + 6], 1)
        w, d = (step, 0 * step) if self.kind == "reference" else (0 * step, step)
        y = (num / den[:, :1])[:, None] @ x[:, n - num.shape[1] :]
        u = self.t[0] * w - self.q[0] * y + own[:, :1]
        inputs = np.hstack([u + d, past])
        new, old = (inputs[range(count), whole.astype(int) + i][:, None] for i in (0, 1))
        x = late[..., :n] @ (early[..., :n] @ x + early[..., n:] * old) + late[..., n:] * new
        own = np.eye(2, k=1) @ own + self.t[1:, None] * w - self.q[1:, None] * y
        following = np.hstack([x, inputs[:, :4], own - self.p[1:, None] * u])
        return following[..., :-1], np.hstack([following, step, y, u])

    def simulate(self, points: np.ndarray) -> np.ndarray:
        """y and u after a step of 1, by member, signal and sample."""
        A, C = np.split(self.closed(points)[1], [-2], axis=1)
        x = np.tile(np.eye(A.shape[1])[:, -1:], (len(A), 1, 1))
        while x.shape[-1] ** 2 < self.samples:
            x, A = np.concatenate([x, A @ x], axis=-1), A @ A
        blocks = []
        for _ in range(0, self.samples, x.shape[-1]):
            blocks.append(C @ x)
            C = C @ A
        return np.concatenate(blocks, axis=-1)

    def figures(self, points: np.ndarray) -> np.ndarray:
        """The limit that each member just meets. For a settling time, it is the tolerance."""
        y, u = self.simulate(points).swapaxes(0, 1)
        if self.name == "rise_time":  # the last instant under 90%, with a slope for the search
            last = y.shape[1] - 1 - (y < 0.9)[:, ::-1].argmax(axis=1)
            return self.dt * (last + TIE * (0.9 - y[range(len(y)), last]))
        error = np.abs(y - (self.kind == "reference"))
        measures = {"overshoot": y - 1, "undershoot": -y, "max_input": np.abs(u)}
        measures |= {"max_error": error, "settling_time": error[:, self.settled :]}
        return measures[self.name].max(axis=1)

    def worst(self) -> float:
        """The corners and 300 points, and then shrinking clouds around the four worst."""
        random, (low, high) = self.random, self.limits.T
        inside = np.clip(random.uniform(-0.3, 1.3, (300, 5)), 0, 1)
        points = np.unique(np.r_[self.corners, low + inside * (high - low)], axis=0)
        values = self.figures(points)
        for width in 0.3 * 0.4 ** np.arange(6):
            moves = width * random.normal(size=(40, 5)) * (random.random((40, 5)) < 0.6)
            cloud = np.repeat(points[np.argsort(-values)[:4]], 10, 0) + moves * (high - low)
            cloud = np.unique(np.clip(cloud, low, high), axis=0)
            points, values = np.r_[points, cloud], np.r_[values, self.figures(cloud)]
        return float(values.max())

    def bound(self, level: float) -> pr.StepBound:
        limits = {self.name: level * (abs(self.size) if self.name.startswith("max") else 1)}
        if self.name == "settling_time":
            room = 1 if self.kind == "reference" else 3 * np.abs(self.simulate(self.corners)).max()
            limits = {"settling_time": self.settled * self.dt, "tolerance": level / room}
            limits |= {"max_error": room * abs(self.size)} if self.kind == "load" else {}
        return pr.StepBound(kind=self.kind, size=self.size, **limits)

    def outcome(self) -> tuple[str, str]:
        """A fault, or "proved", "fails" or "sampled"; and the grounds for it."""
        worst = self.worst()
        if self.name == "overshoot" and worst < 1e-3:  # there is none to come near
            self.name = "rise_time"
            worst = self.worst()
        level = worst * (1 + self.gap)
        *sides, delay = (
            tuple(ends) if ends[0] < ends[1] else ends[0] for ends in self.limits.tolist()
        )
        box, bound = dict(zip("kTab", sides)), self.bound(level)
        family = pr.PlantFamily.from_parameters(self.formula, box, dt=self.dt, delay=delay)
        law = pr.Controller(self.q, self.p, self.dt, t=self.t)
        verdict = pr.verify(family, law, step_bounds=[bound])
        grounds = (
            f"{self.formula}, {box}, delay {delay}\n  {law!r}\n  {bound!r}, gap {self.gap:.2g}"
        )
        if verdict.holds:
            outcome = "proved" if verdict.proved else "sampled"
            return "wrong yes" if self.gap < 0 else outcome, f"{grounds}\n  {verdict.evidence}"
        at = dict(zip([*"kTab", "dead time"], self.limits[:, 0])) | dict(verdict.witness.parameters)
        point = np.array([[*at.values()]])
        is_member = np.allclose(point, np.clip(point, *self.limits.T), rtol=1e-12, atol=0)
        is_real = is_member and self.figures(point)[0] > level * (1 - TIE)
        return "fails" if is_real else "wrong no", f"{grounds}\n  {verdict.witness}"


def run(first: int, count: int) -> bool:
    """Print each case that is wrong or undecided, and then the counts. True if none is wrong."""
    start, holding = time.process_time(), 0
    counts: Counter[str] = Counter()
    for seed in range(first, first + count):
        case = Case(seed)
        outcome, grounds = case.outcome()
        counts[outcome] += 1
        holding += case.gap > 0 and outcome != "fails"
        if outcome not in ("proved", "fails") or count == 1:
            print(f"seed {seed}, {outcome}: {grounds}\n", flush=True)
    for outcome in ("proved", "fails", "sampled", *FAULTS):
        print(f"{outcome:10}{counts[outcome]:6}")
    print(f"proved {counts['proved'] / max(holding, 1):.1%} of the {holding} that hold")
    print(f"{count} cases in {time.process_time() - start:.0f} s of processor time")
    return not any(counts[fault] for fault in FAULTS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=300, help="how many cases")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        sys.exit(0 if run(arguments.first, arguments.count) else 1)
