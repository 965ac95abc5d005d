"""Plants from python-control, and the controller and closed loop back in it."""

import control

import polyrobust as pr

s = control.tf("s")
plants = pr.PlantFamily([k / (s * (s + 2)) for k in (3, 5)], dt=0.05)
design = pr.robust_design(plants, pr.PoleSpec(settling_time=2, damping=0.6), order=1)
print(design)

for plant in plants:
    G = plant.to_control()
    gain, phase, *_ = control.stability_margins(design.controller.to_control() * G, method="frd")
    parts = [control.ss(G), design.controller.to_state_space()]
    info = control.step_info(control.interconnect(parts, inputs="w", outputs="y"))
    print(f"gain margin {gain:.1f}, phase margin {phase:.0f}, overshoot {info['Overshoot']:.1f}%")
