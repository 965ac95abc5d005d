"""One seed makes one case: plants, a controller, bounds near its limit, and a few conversions."""

import tempfile
import traceback
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

import polyrobust as pr
import statespace_bridge as ssb
from campaign.bounds import LONGEST_STEP, ON_GAINS, ON_POLES, ON_STEPS, step_length
from campaign.controllers import OnOutputs, OnStates
from campaign.oracle import DIGITS, FLOATS
from campaign.plants import FORMS, Draw

FAULTS = ("wrong yes", "wrong no", "wrong figure", "crash")
TIE = 1e-8  # a member this near a bound, as a share of it, counts for neither side
STEP_SHARE = 0.25  # of the discrete loops that settle soon enough


class Case:
    """``print(Case(seed))`` describes it, `verdict` asks the toolkit, and `outcome` checks that."""

    def __init__(self, seed):
        self.seed, draw = seed, Draw(seed)
        often = np.array([share for share, _ in FORMS.values()])
        self.form = str(draw.rng.choice(list(FORMS), p=often / often.sum()))
        self.plants = FORMS[self.form][1](draw)
        self.draw, self.dt = draw, draw.dt
        self.member = cache(lambda point: self.plants.member(self.values(point), FLOATS))
        self.points = self._first_points()
        by_state = self.plants.has_state and draw.chance(0.5)
        self.law = (OnStates if by_state else OnOutputs)(draw, self.member(self.points[0]))
        self.kind = draw.pick(*self.law.kinds)
        self.on_past_signals = self.plants.order >= len(getattr(self.law, "q", ())) > 0
        self.on_past_signals &= self.kind == "Controller" and draw.chance(0.3)
        self.steps = [draw.pick(*CONVERSIONS) for _ in range(draw.pick(0, 0, 1, 1, 2, 3))]
        self.gap = draw.size(1e-4, 0.03) * draw.pick(1, 1, -1)  # positive leaves room
        self.bounds, self.suspects = [], []
        stable = self._stabilise()
        self.nominal = self.loop(self.points[0])
        if stable and draw.chance(0.12):
            self._raise_gain_to_limit()
        worst = self._worst(self.instability)
        if worst < -1e-3 and stable:
            self._set_bounds(by_state or self.on_past_signals)

    def values(self, point):
        """A point of the unit cube, as parameters or weights."""
        ranges = self.plants.ranges.items()
        return {k: min(low + x * (high - low), high) for x, (k, (low, high)) in zip(point, ranges)}

    def loop(self, point):
        return self.law.loop(self.member(point), FLOATS)

    def instability(self, loop):
        return loop.s.real.max() * self.draw.unit

    def _first_points(self):
        n = len(self.plants.ranges)
        corners = np.eye(n) if 0 in self.plants.ranges else product((0, 1), repeat=n)
        points = [(0.5,) * n, *corners, *self.draw.rng.random((6, n))]
        if self.draw.pocket and "p0" in self.plants.ranges:
            points += [(self.draw.pocket, *point[1:]) for point in points[: 1 + 2**n]]
        return list(dict.fromkeys(map(tuple, points)))

    def _is_stable(self, gain):
        self.law.gain = gain
        return all(self.instability(self.loop(point)) < 0 for point in self.points)

    def _stabilise(self):
        first = self.draw.size(0.3, 3)
        return any(self._is_stable(first * k) for k in (1, 0.3, 3, 0.05, -1, -0.1, -3, 0.005))

    def _raise_gain_to_limit(self):
        low, high = self.law.gain, self.law.gain * 1e3
        for _ in range(18):
            middle = low * np.sqrt(high / low)
            low, high = (middle, high) if self._is_stable(middle) else (low, middle)
        self.law.gain = low * (1 - self.gap)

    def _worst(self, figure):
        """The largest figure that a pattern search finds. Its member becomes a suspect."""
        score = cache(lambda point: figure(self.loop(point)))
        best = max(self.points, key=score)
        for step, axis in product((0.25, 0.1, 0.03), np.eye(len(best))):
            moves = (tuple(np.clip(best + way * step * axis, 0, 1)) for way in (-1, 1))
            best = max([best, *moves], key=score)
        self.suspects.append(best)
        return score(best)

    def _takes_step(self):
        """It has its own generator, so that the other cases do not depend on the share."""
        if not self.dt or np.random.default_rng([self.seed, 1]).random() >= STEP_SHARE:
            return False
        return step_length(self.loop(self.suspects[-1])) < LONGEST_STEP

    def _set_bounds(self, poles_only):
        """The first is close to the worst case, and any other has room."""
        tables = (
            [ON_POLES] if poles_only else self.draw.pick([ON_POLES, ON_GAINS], [ON_GAINS, ON_POLES])
        )
        if self._takes_step():
            tables = [ON_STEPS, *tables]
        self.suspects.clear()
        for table, gap in zip(tables[: self.draw.pick(1, 1, 1, 2)], (self.gap, 0.2)):
            bound = self.draw.pick(*table)(self)
            worst = self._worst(lambda loop, bound=bound: bound.figure(loop, None))
            bound.level = float(max(worst + gap * abs(worst), bound.least))
            self.bounds.append(bound)

    def verdict(self):
        plants, law = self.plants.build(), self.law.build(self.kind)
        asked = {k: v for bound in self.bounds for k, v in bound.arguments(bound.level).items()}
        for step in self.steps:
            plants, asked = step(self, plants, law, asked)
        if self.steps[-1:] == [saved]:
            return self.loaded.verdict
        if self.on_past_signals:
            system = as_system(plants)
            if system.states - self.plants.order >= len(self.law.p) - 1:
                law = self.law.on_past_signals(self.plants.order, system.states)
                return ssb.verify(system, law, **asked)
        if self.kind in ("Controller", "python-control"):
            return pr.verify(as_family(plants), law, **asked)
        return ssb.verify(plants, law, **asked)

    def excess(self, values, omega=None, time=None):
        """In mpmath: how far one member is outside its bounds. It is negative inside them all."""
        plant = self.plants.member({k: DIGITS.array(float(x)) for k, x in values.items()}, DIGITS)
        loop = self.law.loop(plant, DIGITS, self.kind)
        excesses = (bound.excess(loop, omega, time) for bound in self.bounds)
        return max([self.instability(loop), *excesses])

    def _named_by(self, witness):
        """The witness's own parameters or weights. None if it is not one of the plants."""
        ranges, values = self.plants.ranges, dict(witness.parameters or {})
        if witness.weights is not None and 0 in ranges:
            values = dict(enumerate(witness.weights))
        elif witness.weights is not None and self.form == "discrete intervals":
            plant = self.plants.build().member(witness.weights)
            values = {f"{k}[{i}]": c for k in "ba" for i, c in enumerate(getattr(plant, k))}
        for name, (low, high) in ranges.items():
            slack = 1e-12 * max(abs(low), abs(high))
            if not low - slack <= values.get(name, np.nan) <= high + slack:
                return None
        return {name: values[name] for name in ranges}

    def outcome(self):
        """A fault, or "proved", "fails", "sampled" or "refused"; and the grounds for it."""
        try:
            verdict = self.verdict()
        except Exception as error:
            if isinstance(error, ValueError) and is_deliberate(error):
                return "refused", str(error)
            return "crash", "".join(traceback.format_exception(error, limit=-2))
        if verdict.proved:
            for values in map(self.values, dict.fromkeys(self.suspects)):
                if (excess := self.excess(values)) > TIE:
                    return "wrong yes", f"{values} is outside by {excess:.3g}"
            return "proved", verdict.evidence
        if verdict.holds:
            return "sampled", verdict.evidence
        witness = verdict.witness
        if (values := self._named_by(witness)) is None:
            return "wrong no", f"it names no member: {witness}"
        omega = abs(np.angle(witness.pole) / self.dt if self.dt else np.imag(witness.pole))
        if (excess := self.excess(values, omega, witness.time)) < -TIE:
            return "wrong no", f"{values} is inside by {-excess:.3g}, yet {witness}"
        return "fails", str(witness)

    def __str__(self):
        bounds = "; ".join(f"{bound.text}, level {bound.level}" for bound in self.bounds)
        return (
            f"seed {self.seed}: {self.form}, dt={self.dt}\n  {self.plants.text}\n"
            f"  over {self.plants.ranges}, through {[step.__name__ for step in self.steps]}\n"
            f"  {self.kind}{' on past signals' * self.on_past_signals} {self.law}\n"
            f"  {bounds or 'stability'}, gap {self.gap}"
        )


def is_deliberate(error):
    """Whether the toolkit raised it. A ValueError from inside NumPy explains nothing."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    homes = [Path(package.__file__).parent for package in (pr, ssb)]
    return "raise" in last.line and any(map(Path(last.filename).is_relative_to, homes))


def as_family(plants):
    return plants if isinstance(plants, pr.PlantFamily) else plants.to_family()


def as_system(plants):
    return ssb.PolytopicSystem(plants) if isinstance(plants, pr.PlantFamily) else plants


# A conversion must leave the plants and the bounds as they are. It passes where it does not apply.
def copied(case, plants, law, asked):
    return pr.PlantFamily(plants) if isinstance(plants, pr.PlantFamily) else plants, asked


def crossed(case, plants, law, asked):
    if isinstance(plants, pr.PlantFamily):
        return ssb.PolytopicSystem(plants, dt=case.dt if case.seed % 2 else None), asked
    keeps_poles = "Controller" in case.law.kinds and isinstance(
        asked.get("spec"), pr.PoleSpec | None
    )
    return plants.to_family() if keeps_poles else plants, asked


def with_integrator(case, plants, law, asked):
    if getattr(law, "integrated", None) is not None and plants.integrated is None:
        return plants.with_integrator(law.integrated), asked
    return plants, asked


def saved(case, plants, law, asked):
    """The design is given the verdict of another loop, which loading must not trust."""
    stale = pr.verify(pr.Plant([0, 1], [1]), pr.Controller([0], [1]))
    polynomial = case.kind in ("Controller", "python-control")
    plants = as_family(plants) if polynomial else as_system(plants)
    bounds = tuple(asked.get("sensitivity_bounds", ()))
    if "max_sensitivity" in asked:
        bounds = (pr.SensitivityBound("output", asked["max_sensitivity"]),)
    kept = {"sensitivity_bounds": bounds, "step_bounds": tuple(asked.get("step_bounds", ()))}
    design = pr.Design(law, stale, plants, asked.get("spec"), "mine", **kept)
    with tempfile.TemporaryDirectory() as folder:
        path, package = Path(folder, "design.json"), pr if polynomial else ssb
        package.save(design, path)
        case.loaded = loaded = package.load(path)
    return loaded.plants, {name: getattr(loaded, name) for name in ("spec", *kept)}


CONVERSIONS = (copied, crossed, crossed, with_integrator, with_integrator, saved)
