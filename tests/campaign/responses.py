"""Step responses that are hard to simulate, and the figures that a design prints about them.

The plants are chains of up to six lags. They are sampled fast behind a dead time of 16 to 300
samples, or they are continuous under a slow integrator. The oracle keeps each lag as a state and
the dead time as a queue, so it forms no polynomial.
"""

import re
import traceback

import control
import numpy as np
from scipy import linalg

import polyrobust as pr
import statespace_bridge as ssb
from campaign.cases import is_deliberate
from campaign.plants import Draw

FORMS = ("formula", "formula", "one plant", "vertices", "no period", "no period", "continuous")
GAINS = 5  # members that the oracle simulates, evenly spread over the range of the gain
SIMULATION_ERROR = 2e-4  # of a unit step; a search rounds its members' coefficients
PRINTED_ERROR = 1.5e-3  # of a printed overshoot, which has three decimals


class ResponseCase:
    """It has the interface of `Case`."""

    def __init__(self, seed):
        self.seed, draw = seed, Draw(seed)
        self.form = draw.pick(*FORMS)
        order = draw.pick(1, 2, 3, 4, 5, 6)
        spread = draw.pick(1, 1, 3)
        self.lags = [draw.size(1 / spread, 1) for _ in range(order)]
        self.gains = np.linspace(1, 1 if self.form == "one plant" else draw.size(1.02, 1.3), GAINS)
        self.dt = draw.size(0.008, 0.05)
        self.samples = round(draw.size(16, 300))
        dead_time = self.samples * self.dt
        reset_time = sum(self.lags) / 2 + dead_time / 4
        kp = draw.size(0.3, 0.7) * reset_time / (sum(self.lags) / 2 + dead_time)
        kd = kp * reset_time * draw.pick(0, draw.size(0.05, 0.3))
        self.pid = pr.PID(kp, kp / reset_time, kd, tf=draw.size(0.05, 0.3) if kd else 0)
        if self.form == "continuous":
            self.resonance, self.damping = draw.size(3, 3000), draw.size(0.02, 0.5)
            self.pid = pr.PID(draw.size(1, 6), draw.size(1e-3, 0.3))
        self.limit = draw.pick("overshoot", "max_input", "settling_time", "undershoot")
        self.gap = draw.size(3e-3, 0.05) * draw.pick(1, 1, -1)  # positive leaves room

    def loop(self):
        """The toolkit's plants and controller."""
        low, high = self.gains[[0, -1]]
        if self.form == "continuous":
            A, B, C = self._resonant_plant()
            system = ssb.PolytopicSystem([(A, k * B, C) for k in (low, high)], dt=0)
            return system, ssb.OutputFeedback([[0]], [[1]], [[self.pid.ki]], [[self.pid.kp]], 0)
        law, dead_time = self.pid.sample(self.dt), self.samples * self.dt
        if self.form == "formula":
            lags = "*".join(f"({T}*s + 1)" for T in self.lags)
            formula = f"k * exp(-{dead_time}*s) / ({lags})"
            return pr.PlantFamily.from_parameters(formula, {"k": (low, high)}, dt=self.dt), law
        if self.form == "no period":
            lags = "*".join(f"({T / self.dt}*(z - 1) + 1)" for T in self.lags)
            formula = f"k * z^-{self.samples} / ({lags})"
            plants = pr.PlantFamily.from_parameters(formula, {"k": (low, high)})
            return plants, pr.Controller(law.q, law.p, True, t=law.t)
        A, B, C = self._chain()
        systems = [control.ss(A, k * B, C, 0) for k in dict.fromkeys([low, high])]
        return [pr.Plant.from_control(G, dt=self.dt, delay=dead_time) for G in systems], law

    def _chain(self):
        rates, n = 1 / np.array(self.lags), len(self.lags)
        A = (np.eye(n, k=-1) - np.eye(n)) * rates[:, None]
        return A, rates[0] * np.eye(n, 1), np.eye(1, n, n - 1)

    def _resonant_plant(self):
        w = self.resonance
        return np.array([[0, w], [-w, -2 * self.damping * w]]), np.array([[0], [w]]), np.eye(1, 2)

    def simulated(self):
        """The oracle's instants, and its y and u with a row for each of `gains`."""
        if self.form == "continuous":
            return self._continuous_steps()
        A, B, _ = self._chain()
        n, pid, dt = len(A), self.pid, self.dt
        joined = np.block([[A, B], [np.zeros((1, n + 1))]]) * dt
        step = np.eye(n + 1) + joined if self.form == "no period" else linalg.expm(joined)
        count = round(30 * (sum(self.lags) / dt + self.samples))
        y, u = np.zeros((2, count, GAINS))
        x = np.zeros((n + 1, GAINS))
        integral = derivative = last_error = 0
        for k in range(count):
            y[k] = x[n - 1]
            error = 1 - y[k]
            integral = integral + pid.ki * dt * error
            derivative = (pid.tf * derivative + pid.kd * (error - last_error)) / (pid.tf + dt)
            u[k], last_error = pid.kp * error + integral + derivative, error
            x[n] = self.gains * u[k - self.samples] if k >= self.samples else 0
            x = step @ x
        return np.arange(count) * (1 if self.form == "no period" else dt), y.T, u.T

    def _continuous_steps(self):
        """In closed form, from the eigenvectors of each loop."""
        A, B, C = self._resonant_plant()
        kp, ki = self.pid.kp, self.pid.ki
        time = np.r_[0, np.geomspace(1e-2 / self.resonance, 30 * (1 + kp) / ki, 40_000)]
        runs = []
        for k in self.gains:
            closed = np.block([[A - k * kp * B @ C, k * ki * B], [-C, np.zeros((1, 1))]])
            final = np.linalg.solve(closed, -np.append(k * kp * B, 1))
            poles, modes = np.linalg.eig(closed)
            left = np.linalg.solve(modes, final)[:, None] * np.exp(np.outer(poles, time))
            x = final[:, None] - (modes @ left).real
            runs.append([x[0], kp * (1 - x[0]) + ki * x[2]])
        return time, *np.swapaxes(runs, 0, 1)

    def _bound(self, time, y, u):
        """A step bound at a distance of `gap` from the responses, and whether they meet it."""
        room = 1 + self.gap
        if self.limit == "overshoot" and y.max() > 1.02:
            return pr.StepBound(overshoot=(y.max() - 1) * room), self.gap > 0
        if self.limit == "undershoot":
            return pr.StepBound(undershoot=0.001, settling_time=time[-1]), True
        if self.limit == "settling_time" and self.form != "continuous":
            last_outside = np.flatnonzero(np.abs(y - 1).max(axis=0) > 0.02)[-1]
            sample = round(last_outside * room) + 2 if self.gap > 0 else last_outside - 1
            return pr.StepBound(settling_time=time[sample]), self.gap > 0
        return pr.StepBound(max_input=np.abs(u).max() * room), self.gap > 0

    def outcome(self):
        """A fault, or "proved", "fails", "sampled" or "refused"; and the grounds for it."""
        time, y, u = self.simulated()
        if np.abs(y[:, -1] - 1).max() > 1e-3 or y.max() > 2.5:
            return "refused", "the oracle's loop has not settled"
        bound, is_met = self._bound(time, y, u)
        try:
            plants, law = self.loop()
            verdict = pr.verify(plants, law, step_bounds=[bound])
            plain = verdict if verdict.holds else pr.verify(plants, law)
            bounds = (bound,) if verdict.holds else ()
            printed = str(pr.Design(law, plain, plants, pr.PoleSpec(), "mine", step_bounds=bounds))
            response = pr.step_response(plants, law, len(time))
        except Exception as error:
            if isinstance(error, ValueError) and is_deliberate(error):
                return "refused", str(error)
            return "crash", "".join(traceback.format_exception(error, limit=-2))
        if verdict.proved and not is_met:
            return "wrong yes", f"{bound} is broken"
        if is_met and not verdict.holds:
            return "wrong no", f"{bound} is met, yet {verdict.witness}"
        if verdict.holds and not is_met:
            return "wrong figure", f"the search missed that {bound} is broken"
        if law.dt and (error := np.abs(response.y[[0, -1]] - y[[0, -1]]).max()) > SIMULATION_ERROR:
            return "wrong figure", f"step_response is off by {error:.3g}"
        if complaint := _wrong_in_print(printed, time, y, u):
            return "wrong figure", f"{complaint}:\n{printed}"
        kind = "proved" if verdict.proved else "sampled" if verdict.holds else "fails"
        return kind, f"{bound}: {verdict.witness or verdict.evidence}"

    def __str__(self):
        plant = f"lags {self.lags}, dt={self.dt}, {self.samples} samples of delay"
        if self.form == "continuous":
            plant = f"a resonance at {self.resonance} with damping {self.damping}"
        return (
            f"responses of seed {self.seed}: {self.form}, {plant}\n"
            f"  gains {self.gains[[0, -1]]}, {self.pid!r}, {self.limit}, gap {self.gap}"
        )


def _wrong_in_print(printed, time, y, u):
    """What is untrue in a design's figures, or an empty string."""

    def settling(band):
        return time[np.flatnonzero(np.abs(y - 1).max(axis=0) > band)[-1] + 1]

    overshoot, peak = 100 * max(y.max() - 1, 0), np.abs(u).max()
    # The least and the most that a printed figure may be, and the least that may be called proved.
    ranges = {
        "overshoot": (overshoot - 100 * PRINTED_ERROR, overshoot + 100 * PRINTED_ERROR, overshoot),
        "settling": (0.99 * settling(0.0203), 1.01 * settling(0.0197), settling(0.02 + 1e-9)),
        "input": (0.994 * peak, 1.006 * peak, peak),
    }
    line = re.search("worst found: overshoot.*", printed)[0]
    for name, (low, high, truth) in ranges.items():
        found, proved = re.search(
            rf"{name} ([\d.e+-]+)[^,(]*(?:\(proved ([\d.e+-]+))?", line
        ).groups()
        if not low <= float(found) <= high:
            return f"{name} is {truth:.6g}"
        if proved and float(proved) < truth * (1 - 1e-9):
            return f"{name} is {truth:.6g}, above what is called proved"
    return ""
