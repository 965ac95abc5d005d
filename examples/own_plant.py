"""From a physical model with tolerances to a controller, its margins, and figures."""

import matplotlib.pyplot as plt

import polyrobust as pr

oven = "gain * exp(-6*s) / ((lag*s + 1) * (8*s + 1))"
plants = pr.PlantFamily.from_parameters(oven, {"gain": (1.6, 2.4), "lag": (50, 70)}, dt=4)
spec = pr.PoleSpec(settling_time=200, damping=0.5)
step = pr.StepBound(overshoot=0.05, settling_time=250)
design = pr.robust_design(plants, spec, structure="PI", step_bounds=[step])
print(design, design.controller.to_pid(), pr.margins(plants, design.controller), sep="\n")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
pr.plots.poles(plants, design.controller, spec, ax=axes[0])
pr.plots.step(plants, design.controller, ax=axes[1])
pr.plots.sensitivity(plants, design.controller, ax=axes[2])
figure.savefig("oven.png")
