"""A family that is too wide for one simplex, and the simplex that each member ends in."""

import matplotlib.pyplot as plt
import numpy as np

import polyrobust as pr

RADIUS = 0.94

plants = pr.PlantFamily.from_intervals(b=[0, (0.4, 1.6)], a=[1, (-1.2, -0.6)], dt=0.1)
design = pr.simplex_design(plants, 1, spec=pr.PoleSpec(radius=RADIUS), integrator=True)
print(design)

_, ax = plt.subplots()
ax.fill([-2, 0, 2], [1, -1, 1], color="0.93", label=f"both poles within {RADIUS}")
for j, poles in enumerate(pr.closed_loop_poles(plants, design.controller)):
    loop = np.poly(poles / RADIUS).real
    ax.fill(*pr.target_simplex(loop).vertices[:, 1:].T, color=f"C{j}", alpha=0.35)
    ax.plot(*loop[1:], "o", color=f"C{j}", label=f"vertex {j}, in its simplex")
ax.set(xlabel="$c_1$", ylabel="$c_2$")
ax.legend(loc="lower left", fontsize="small")
plt.savefig("moving_simplices.png")
