"""Random plants, in every form that a user can give, each with what it means to the oracle."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, reduce

import control
import numpy as np
from scipy import signal

import polyrobust as pr
import statespace_bridge as ssb
from campaign import oracle
from campaign.oracle import FLOATS, FUNCTIONS

MOST_DELAY, LONG_DELAYS = 3, (16, 22)  # samples
SHAPES = ("{}", "1/{}", "{}^2", "sqrt({})", "exp(1 - {})", "(1 + 0.2*sin(9*{}))", "(2 - cos({}))")
_compiled = cache(lambda text: compile(text.replace("^", "**"), "formula", "eval"))


@dataclass
class Plants:
    text: str
    build: Callable  # the toolkit's PlantFamily or PolytopicSystem
    member: Callable  # the oracle's system, from named values and an arithmetic
    ranges: dict  # of the parameters; or, with keys 0, 1, ..., of the weights of vertices
    order: int = 0  # of a strictly proper transfer function
    has_state: bool = False  # whether the user chose the state
    delays_per_entry: bool = False  # if so, the number of poles at z = 0 is a matter of choice


def evaluate(entries, values, maths):
    """Nested lists of formulas, as an array."""
    names = {name: getattr(maths, name) for name in FUNCTIONS} | values

    def walk(entry):
        return eval(_compiled(entry), names) if isinstance(entry, str) else [*map(walk, entry)]

    return maths.array(walk(entries))


@dataclass
class Transfer:
    """Products of factors. A factor is a list of formulas: its descending coefficients."""

    num: list
    den: list
    variable: str = "s"
    delay: str = "0"

    def __mul__(self, other):
        return Transfer(self.num + other.num, self.den + other.den, self.variable, self.delay)

    def __str__(self):
        def product(factors):
            powers = ["", f"*{self.variable}", f"*{self.variable}^2"]
            sums = (" + ".join(map("({}){}".format, f, powers[len(f) - 1 :: -1])) for f in factors)
            return "*".join(f"({terms})" for terms in sums) or "1"

        dead_time = "" if self.delay == "0" else f"exp(-({self.delay})*s) * "
        return f"{dead_time}{product(self.num)} / ({product(self.den)})"

    def fraction(self, values, maths=FLOATS):
        sides = ([evaluate(f, values, maths) for f in side] for side in (self.num, self.den))
        return tuple(reduce(np.convolve, side, maths.array([1.0])) for side in sides)


class Draw:
    """The random choices of one case: its time scale `unit`, its period and its parameters."""

    def __init__(self, seed):
        self.rng, self.ranges = np.random.default_rng(seed), {}
        self.unit = self.size(1e-7, 1e5) if self.chance(0.7) else 1.0
        self.dt = self.unit * (self.size(3e-4, 0.03) if self.chance(0.25) else self.size(0.03, 0.8))
        self.most_parameters, self.spread = self.pick(1, 1, 1, 2, 2, 3), self.size(0.01, 0.5)
        self.is_slow = seed % 20 == 19  # whether its dead time is long
        self.pocket = None  # where in the range of p0 a narrow bump lies, as a share of it

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def size(self, low, high):
        return float(f"{low * (high / low) ** self.rng.random():.5g}")

    def uncertain(self, nominal):
        """A formula near `nominal`: a new parameter, a function of an old one, or a number."""
        if not self.ranges or (len(self.ranges) < self.most_parameters and self.chance(0.5)):
            name = f"p{len(self.ranges)}"
            self.ranges[name] = tuple(sorted(nominal * (1 + d * self.spread) for d in (-1, 1)))
            return name
        if self.pocket is None and self.chance(0.1) and len(self.ranges) == 1:
            # A search misses this bump, so the proof must not. More parameters would be slow.
            self.most_parameters = 1
            (low, high), self.pocket = self.ranges["p0"], self.size(0.1, 0.9)
            width = (high - low) * self.size(1e-3, 0.03)
            x = f"(p0 - ({low + self.pocket * (high - low)}))/{width}"
            return f"({nominal}*(1 + ({self.pick(-0.4, 0.6)})/(1 + ({x})^2)))"
        if self.chance(0.65):
            return f"({nominal})"
        name = self.pick(*self.ranges)
        ratio = f"({name}/({sum(self.ranges[name]) / 2:.5g}))"
        return f"({nominal}*{self.pick(*SHAPES).format(ratio)})"

    def point(self):
        return {name: self.rng.uniform(*ends) for name, ends in self.ranges.items()}

    def lag(self, variable, T=None):
        T = T or self.uncertain(self.unit * self.size(0.3, 4) * self.pick(*[1] * 14, -4))
        return [T, "1"] if variable == "s" else ["1", f"-exp(-{self.dt}/{T})"]

    def pole(self, variable, integrators=True):
        if integrators and self.chance(0.15):
            return [f"{self.unit}", "0"] if variable == "s" else ["1", "-1"]
        if self.chance(0.7):
            return self.lag(variable)
        w, zeta = self.uncertain(self.size(0.5, 3) / self.unit), self.size(0.03, 0.9)
        zeta *= self.pick(1, 1, 1, 1e-3)
        if variable == "s":
            return [f"1/{w}^2", f"{2 * zeta}/{w}", "1"]
        r = f"exp(-{zeta * self.dt}*{w})"
        return ["1", f"-2*{r}*cos({self.dt}*{w})", f"{r}^2"]

    def transfer(self, variable, integrators=True):
        den = [self.pole(variable, integrators) for _ in range(self.pick(1, 1, 2))]
        num = [[self.uncertain(self.size(0.01, 100))]]
        if self.chance(0.2):
            num.append(self.lag(variable))
        if self.chance(0.15):  # a zero that nearly cancels a pole
            T = self.uncertain(self.unit * self.size(0.3, 10))
            num.append(self.lag(variable, f"({T}*{1 + self.size(1e-7, 1e-2)})"))
            den.append(self.lag(variable, T))
        return Transfer(num, den, variable)

    def delay(self):
        if self.is_slow:
            return self.dt * self.size(*LONG_DELAYS)
        return self.dt * self.pick(0, 0, 0, 1, 2, self.size(0.1, MOST_DELAY))

    def sampled(self, num, den, variable, delay, maths):
        if variable == "z":
            return oracle.realise(num, den)
        system = oracle.realise(num, den, self.unit)
        return oracle.sample(system, self.dt, delay, maths) if self.dt else system


def mixed(vertices, weights, maths):
    """Each vertex is a tuple of arrays. No weights means the only vertex."""
    shares = list(weights.values()) or [1]
    parts = zip(*vertices)
    return [sum(maths.array(M) * w for M, w in zip(part, shares)) / sum(shares) for part in parts]


def weights_of(vertices):
    return dict.fromkeys(range(len(vertices)), (0, 1)) if len(vertices) > 1 else {}


def strict_order(num, den):
    return (len(den) - 1) * (len(num) < len(den))


def parametric(draw, form):
    G = draw.transfer("z" if form == "formula in z" else "s")
    delay = draw.delay() if G.variable == "s" else 0
    if delay and form == "formula in s" and draw.chance(0.6):
        G.delay, delay = draw.uncertain(delay), 0
    elif delay and draw.chance(0.4) and not draw.pocket:
        delay = (delay * (1 - draw.spread), delay * (1 + draw.spread))
    model = {
        "traced function": lambda **values: G.fraction(values),
        "opaque function": lambda **values: G.fraction({k: float(v) for k, v in values.items()}),
    }.get(form, str(G))

    def member(values, maths):
        dead_time = evaluate(G.delay, values, maths) + values.get("dead time", delay)
        return draw.sampled(*G.fraction(values, maths), G.variable, dead_time, maths)

    build = partial(pr.PlantFamily.from_parameters, model, draw.ranges, dt=draw.dt, delay=delay)
    ranges = draw.ranges | ({"dead time": delay} if isinstance(delay, tuple) else {})
    return Plants(
        f"{G}, delay={delay}", build, member, ranges, strict_order(*G.fraction(draw.point()))
    )


def intervals(draw, variable):
    num, den = draw.transfer(variable, variable == "s").fraction(draw.point())
    order, delay, names = strict_order(num, den), draw.delay(), ("num", "den")
    if variable == "z":
        num, delay, names = np.pad(num, (len(den) - len(num), 0)), 0, ("b", "a")
    given = dict(zip(names, (num.tolist(), den.tolist())))
    places = [(k, i) for k in names for i, c in enumerate(given[k]) if c and (k, i) != ("a", 0)]
    ranges = {}
    for k, i in {draw.pick(*places): 0 for _ in range(draw.most_parameters)}:
        half = draw.spread * abs(sum((num, den)[k == "a"]) if variable == "z" else given[k][i])
        given[k][i] = ranges[f"{k}[{i}]"] = (given[k][i] - half, given[k][i] + half)

    def member(values, maths):
        sides = ([values.get(f"{k}[{i}]", c) for i, c in enumerate(given[k])] for k in names)
        return draw.sampled(*map(maths.array, sides), variable, delay, maths)

    build = partial(pr.PlantFamily.from_intervals, **given, dt=draw.dt, delay=delay)
    return Plants(f"{given}, delay={delay}", build, member, ranges, order)


def systems(draw, variable, single):
    """Vertices, or one system of python-control or SciPy in any of its forms."""
    G = draw.transfer(variable, variable == "s")
    vertices = [G.fraction(draw.point()) for _ in range(1 if single else draw.pick(2, 2, 3, 4))]
    if not single:  # so that the vertices do not lie on one curve
        vertices = [(num * draw.size(0.9, 1.1), den) for num, den in vertices]
    vertices = [(num / den[0], den / den[0]) for num, den in vertices]
    delay, period = (draw.delay(), {}) if variable == "s" else (0, {"dt": draw.dt})
    form = draw.pick("control tf", "SciPy tf", *["control ss", "SciPy ss", "SciPy zpk"] * single)
    matrices = oracle.realise(*vertices[0], 1.0 if period else draw.unit)
    zpk = *map(np.roots, vertices[0]), vertices[0][0][0]
    make = {
        "control tf": lambda: [control.tf(*v, **period) for v in vertices],
        "SciPy tf": lambda: [scipy_transfer(*v, period) for v in vertices],
        "control ss": lambda: [control.ss(*matrices, **period)],
        "SciPy ss": lambda: [signal.StateSpace(*matrices, **period)],
        "SciPy zpk": lambda: [signal.ZerosPolesGain(*zpk, **period)],
    }[form]

    def member(weights, maths):
        fraction = mixed(vertices, weights, maths)
        if form.endswith("ss"):
            system = tuple(map(maths.array, matrices))
            return system if period else oracle.sample(system, draw.dt, delay, maths)
        if form.endswith("zpk"):
            factors = ([maths.array([1, -root]) for root in roots] for roots in zpk[:2])
            sides = [reduce(np.convolve, f, maths.array([k])) for f, k in zip(factors, (zpk[2], 1))]
            fraction = [np.array([c.real for c in side]) for side in sides]
        return draw.sampled(*fraction, variable, delay, maths)

    def build():
        return pr.PlantFamily(make(), dt=draw.dt, delay=delay)

    text = f"{form} {[[c.tolist() for c in v] for v in vertices]}, delay={delay}"
    return Plants(text, build, member, weights_of(vertices), strict_order(*vertices[0]))


def scipy_transfer(num, den, period):
    """SciPy's constructor drops leading coefficients under 1e-14, which slow plants have."""
    system = signal.TransferFunction([1], den, **period)
    system.num = num
    return system


def state_space(draw, form):
    """Two or three states in unequal units, and one or two inputs and outputs."""
    n, m = draw.pick((1, 1), (2, 1), (2, 1), (2, 2), (3, 1), (3, 2))
    time = draw.pick("continuous", "sampled", "sample()", "tustin", "discrete")
    units = np.r_[[draw.size(0.01, 100) for _ in range(n)], np.ones(m)]
    whole = draw.rng.normal(size=(n + m, n + m)) * units / units[:, None]
    whole[:n, :n] -= np.eye(n) * draw.size(0.8, 2.5)
    whole[:n] *= (min(draw.dt / draw.unit, 0.3)) if time == "discrete" else 1 / draw.unit
    whole[n:, n:] *= 0.2 * draw.chance(0.2)
    entries = np.array([[f"{x:.5g}" for x in row] for row in whole], dtype=object)
    for i, j in draw.rng.permutation(list(np.ndindex(draw.pick(n, n, n + m), n + m)))[:4]:
        entries[i, j] = draw.uncertain(float(f"{whole[i, j]:.5g}") or 0.1)
    if time == "discrete":
        entries[range(n), range(n)] += " + 1"
    parts = [
        M.tolist() for M in (entries[:n, :n], entries[:n, n:], entries[n:, :n], entries[n:, n:])
    ]

    def matrices(maths=FLOATS, /, **values):
        return tuple(evaluate(M, values, maths) for M in parts)

    vertices = [matrices(**draw.point()) for _ in range(draw.pick(1, 2, 2, 3))]
    draw.dt *= time != "continuous"
    dt = draw.dt * (time in ("sampled", "discrete"))

    def build():
        if form == "vertices" and time == "sampled":
            return ssb.PolytopicSystem([control.ss(*v) for v in vertices], dt=dt)
        if form == "vertices":
            system = ssb.PolytopicSystem(vertices, dt=dt)
        else:
            model, discrete = matrices if form == "function" else tuple(parts), time == "discrete"
            system = ssb.PolytopicSystem.from_parameters(
                model, draw.ranges, dt=dt, discrete=discrete
            )
        return system if dt == draw.dt else system.sample(draw.dt, time.replace("sample()", "zoh"))

    def member(values, maths):
        system = mixed(vertices, values, maths) if form == "vertices" else matrices(maths, **values)
        if time in ("continuous", "discrete"):
            return system
        if time == "tustin":
            return oracle.tustin(system, draw.dt, maths)
        return oracle.sample(system, draw.dt, 0, maths)

    shown = [[M.tolist() for M in v] for v in vertices] if form == "vertices" else parts
    ranges = weights_of(vertices) if form == "vertices" else draw.ranges
    return Plants(f"{time} {shown}", build, member, ranges, has_state=time != "tustin")


def transfer_matrix(draw, form):
    """``diag(left) M diag(right)``, 2 by 2. The outer factors are the poles that entries share.

    The entries of M have no pole in common, so the three in series are a minimal realisation.
    """
    variable, shares = draw.pick("s", "s", "z"), draw.chance(0.6)
    uncertain = form == "uncertain formulas"
    if uncertain:  # their proofs are the slowest, so they are kept easy
        draw.most_parameters, draw.pocket, draw.dt = 1, False, draw.unit * draw.size(0.15, 0.8)
    integrator = [f"{draw.unit}", "0"] if variable == "s" else ["1", "-1"]
    pole = draw.pick(integrator, draw.lag(variable) if uncertain else draw.pole(variable))
    one, common = Transfer([], [], variable), Transfer([], [pole], variable)
    outer = [draw.pick(one, one, common) if shares else one for _ in range(4)]
    outer[draw.pick(0, 1, 2, 3)] = common
    inner = {}
    for i, j in [(0, 0), (1, 1), *draw.pick([], [(0, 1)], [(0, 1), (1, 0)])]:
        gain = draw.size(1, 2) if i == j else draw.size(0.01, 0.5)
        G = inner[i, j] = Transfer([[draw.uncertain(gain)]], [], variable)
        if not shares or draw.chance(0.4):
            G.den.append(draw.lag(variable))
            if draw.chance(0.3):
                G.num.append(
                    draw.lag(variable, f"({draw.unit * draw.size(0.3, 1e3) * draw.pick(1, -1)})")
                )
        if not shares and variable == "s" and form != "python-control" and draw.chance(0.3):
            G.delay = draw.pick(str, str, draw.uncertain)(draw.dt * draw.size(0.3, 2))
    if not shares:
        outer, inner[0, 0] = [one] * 4, inner[0, 0] * common
    rows = [[Transfer([["0"]], [], variable)] * 2 for _ in range(2)]
    for (i, j), G in inner.items():
        rows[i][j] = G * outer[i] * outer[2 + j]
    texts = [[*map(str, row)] for row in rows]
    draw.ranges = {name: ends for name, ends in draw.ranges.items() if name in str(texts)}
    fixed = {} if uncertain else draw.point()
    draw.dt *= not (form == "python-control" and variable == "s" and draw.chance(0.5))

    def build():
        if form != "python-control":
            return ssb.PolytopicSystem.from_parameters(texts, fixed or draw.ranges, dt=draw.dt)
        sides = ([[G.fraction(fixed)[k] for G in row] for row in rows] for k in (0, 1))
        return ssb.PolytopicSystem(control.tf(*sides, draw.dt * (variable == "z")), dt=draw.dt)

    def member(values, maths):
        values = values | {name: maths.array(x) for name, x in fixed.items()}

        def block(G):
            if shares:
                return oracle.realise(
                    *G.fraction(values, maths), draw.unit if variable == "s" else 1
                )
            delay = evaluate(G.delay, values, maths)
            return draw.sampled(*G.fraction(values, maths), variable, delay, maths)

        A, B, C, D = oracle.side_by_side(map(block, inner.values()))
        summed, spread = (np.eye(2)[list(places)] for places in zip(*inner))
        M = A, B @ spread, summed.T @ C, summed.T @ D @ spread
        if not shares:
            return M
        left, right = (oracle.side_by_side(map(block, pair)) for pair in (outer[:2], outer[2:]))
        system = reduce(oracle.series, (right, M, left))
        return oracle.sample(system, draw.dt, 0, maths) if draw.dt and variable == "s" else system

    delays = any(G.delay != "0" for G in inner.values())
    text = f"{texts} at {fixed}" if fixed else str(texts)
    return Plants(text, build, member, {} if fixed else draw.ranges, delays_per_entry=delays)


# Each form, with how often it is drawn.
FORMS = {
    "formula in s": (3, partial(parametric, form="formula in s")),
    "formula in z": (2, partial(parametric, form="formula in z")),
    "traced function": (1, partial(parametric, form="traced function")),
    "opaque function": (0.25, partial(parametric, form="opaque function")),
    "continuous intervals": (1, partial(intervals, variable="s")),
    "discrete intervals": (2, partial(intervals, variable="z")),
    "continuous vertices": (1, partial(systems, variable="s", single=False)),
    "discrete vertices": (2, partial(systems, variable="z", single=False)),
    "continuous system": (3, partial(systems, variable="s", single=True)),
    "discrete system": (1.5, partial(systems, variable="z", single=True)),
    "matrices of formulas": (2, partial(state_space, form="formulas")),
    "function of matrices": (0.5, partial(state_space, form="function")),
    "matrix vertices": (2, partial(state_space, form="vertices")),
    "transfer matrix of formulas": (0.7, partial(transfer_matrix, form="formulas")),
    "uncertain transfer matrix": (0.15, partial(transfer_matrix, form="uncertain formulas")),
    "transfer matrix of python-control": (1.65, partial(transfer_matrix, form="python-control")),
}
