"""1,000 one-second runs of the nonlinear maglev, beside python-control.

python-control is timed on three runs, and that time is scaled up. It has no sampled-data
simulation, so each sample is one ``input_output_response`` under the held input. Its tolerance
is the loosest that is as accurate as ours, and errors are measured against a much tighter one.
"""

import control
import numpy as np
from timing import best_time

import statespace_bridge as ssb

RIG, LAW = ssb.maglev.Maglev(), ssb.maglev.published_gains()["2021 angle-ellipse 60, 0.7"]
POSITIONS, COMPARED = np.linspace(0.008, 0.012, 1000), [0, 500, 999]


def with_python_control(rtol: float) -> np.ndarray:
    system, outputs, options = RIG.to_control(), [], {"rtol": rtol, "atol": rtol * 1e-3}
    for position in POSITIONS[COMPARED]:
        (x0, u0), running = RIG.equilibrium(position), LAW.start(anti_windup=False)
        states = [x0]
        for _ in range(1000):
            u = (u0 + running.step(0.001, states[-1] - x0)).item()
            step = control.input_output_response(
                system, [0, 0.001], u, states[-1], solve_ivp_kwargs=options
            )
            states.append(step.states[:, -1])
        outputs.append(np.array(states)[:, 0])
    return np.array(outputs)


if __name__ == "__main__":
    ours, run = best_time(lambda: ssb.simulate(RIG.plant(POSITIONS), LAW, ssb.maglev.REFERENCE_RUN))
    reference = with_python_control(1e-11)
    error = np.abs(run.y[COMPARED, 0] - reference).max()
    print(f"ours: {ours:.2f} s for 1,000 runs, error {error:.1e} m")
    for rtol in (1e-2, 1e-4, 1e-6, 1e-8):
        time, y = best_time(lambda rtol=rtol: with_python_control(rtol), 1)
        each, theirs = time / len(COMPARED), np.abs(y - reference).max()
        print(
            f"python-control, rtol {rtol:g}: {each:.2f} s a run, "
            f"error {theirs:.1e} m, {1000 * each / ours:.0f} times"
        )
        if theirs <= error:
            break
