"""One LMI solve beside CVXPY, and how time and memory grow. Needs the ``bench`` extra.

Run with ``peers``, ``whole``, ``growth`` or ``maglev`` to do one part alone.
"""

import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from timing import best_time

import polyrobust as pr
import statespace_bridge as ssb
from statespace_bridge.lmi.lmi_problem import Condition, LmiProblem
from statespace_bridge.lmi.scaling import Coordinates
from statespace_bridge.systems.norms import h2_norm

REGION = ssb.regions.damping(60, xe=0.7) & ssb.regions.disk(0, 0.99)
# At their defaults, and then with CVXOPT allowed to stop as early as we let it.
PEERS = [
    ("CLARABEL", {}),
    ("SCS", {"time_limit_secs": 60}),
    ("CVXOPT", {}),
    ("CVXOPT", {"reltol": 0.3, "feastol": 1e-3, "refinement": 0}),
]


def random_system(n: int, vertices: int) -> ssb.PolytopicSystem:
    random = np.random.default_rng(n)
    A, B = np.eye(n) + 0.1 * random.normal(size=(n, n)) / n**0.5, random.normal(size=(n, n // 2))
    spread = [
        (random.normal(size=A.shape) / n**0.5, random.normal(size=B.shape)) for _ in range(vertices)
    ]
    return ssb.PolytopicSystem([(A + 0.002 * dA, B + 0.02 * dB) for dA, dB in spread], dt=0.01)


def ours(system: ssb.PolytopicSystem, condition: Condition = "common") -> np.ndarray:
    """Scaling, assembly, solve and recheck."""
    found = LmiProblem(Coordinates.balanced(system, REGION), REGION, condition).maximise_margin()
    assert found is not None and found.certified
    return found.K


def peer(scaled: Coordinates, solver: str, options: dict) -> np.ndarray:
    """The same scaled LMIs and the same margin, typed into CVXPY."""
    import cvxpy as cp

    _, n, m = scaled.B.shape
    P, S, margin = cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable()
    blocks = [-P]
    for whole in REGION.parts:
        part = whole.moved(scaled.origin, scaled.unit).normalised()
        for A, B in zip(scaled.A, scaled.B):
            Y = A @ P + B @ S
            M = cp.kron(part.R11, P) + cp.kron(part.R12, Y) + cp.kron(part.R12.T, Y.T)
            root = part.R22.max() ** 0.5
            blocks.append(cp.bmat([[M, root * Y], [root * Y.T, -P]]) if root else M)
    constraints = [M + margin * np.eye(M.shape[0]) << 0 for M in blocks]
    cp.Problem(cp.Maximize(margin), [*constraints, cp.trace(P) == n]).solve(solver, **options)
    return scaled.gain(S.value, P.value)


def is_right(system: ssb.PolytopicSystem, K: np.ndarray) -> bool:
    return bool(REGION.contains(np.linalg.eigvals(system.A - system.B @ K)).all())


def beside_peers(n: int, vertices: int, rounds: int) -> None:
    """The contestants take turns, so that a slow spell of the machine falls on them all."""
    system = random_system(n, vertices)
    scaled = Coordinates.balanced(system, REGION)
    runs = {"ours": partial(ours, system)}
    runs |= {f"CVXPY + {s} {o or ''}": partial(peer, scaled, s, o) for s, o in PEERS}
    results = [{name: best_time(run, 1) for name, run in runs.items()} for _ in range(rounds)]
    times = {name: min(result[name][0] for result in results) for name in runs}
    print(f"{n} states, {vertices} vertices")
    for name, time in times.items():
        verdict = "right" if is_right(system, results[-1][name][1]) else "WRONG"
        print(f"  {name}: {time:.3f} s, {time / times['ours']:.1f} times ours, {verdict}")


def peers() -> None:
    warnings.simplefilter("ignore")
    for case in ((4, 3, 30), (10, 4, 3), (20, 4, 1)):
        beside_peers(*case)


def typed_in(system: ssb.PolytopicSystem, radius: float) -> np.ndarray:
    """What a user would write in place of `lmi_design`: one feasibility problem, in a disk."""
    import cvxpy as cp

    _, n, m = system.B.shape
    P, S = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    products = [A @ P + B @ S for A, B in system.vertices]
    blocks = [
        cp.bmat([[radius * P, Y], [Y.T, radius * P]]) >> 1e-6 * np.eye(2 * n) for Y in products
    ]
    cp.Problem(cp.Minimize(0), [*blocks, P >> np.eye(n)]).solve("CVXOPT")
    return -S.value @ np.linalg.inv(P.value)


def effort(system: ssb.PolytopicSystem, K: np.ndarray) -> float:
    """The H2 norm from a disturbance in each state to the inputs, at the worst vertex."""
    return max(h2_norm(A - B @ K, np.eye(len(A)), K, system.dt) for A, B in system.vertices)


def whole() -> None:
    warnings.simplefilter("ignore")
    for n, rounds in ((4, 20), (10, 5), (20, 2)):
        system = random_system(n, 4)
        ours, design = best_time(partial(ssb.lmi_design, system, pr.PoleSpec(radius=0.95)), rounds)
        theirs, K = best_time(partial(typed_in, system, 0.95), rounds)
        print(
            f"{n} states: {ours:.3f} s against {theirs:.3f} s, a ratio of {ours / theirs:.2f};",
            f"effort {effort(system, design.controller.K):.4g} against {effort(system, K):.4g}",
        )


def measured(n: int, vertices: int, condition: Condition) -> str:
    system = random_system(n, vertices)
    time, _ = best_time(lambda: ours(system, condition), 3 if n < 20 else 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{condition}, {n} states, {vertices} vertices: {time:.2f} s, {peak:.0f} MB"


def growth() -> None:
    """Each case has a process of its own, so the peak memory is its alone."""
    sizes = [(n, 4) for n in (4, 10, 20, 30, 40)] + [(10, 3), (10, 30)]
    for condition in ("common", "slack"):
        for n, vertices in sizes:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(pool.submit(measured, n, vertices, condition).result(), flush=True)


def maglev() -> None:
    system = ssb.maglev.Maglev().linearize().with_integrator()
    time, design = best_time(lambda: ssb.lmi_design(system, REGION))
    print(f"whole maglev design: {time:.2f} s, position gain {-design.controller.K[0, 0]:.1f}")


if __name__ == "__main__":
    for part in (maglev, whole, growth, peers):
        if sys.argv[1:] in ([], [part.__name__]):
            part()
