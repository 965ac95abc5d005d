"""Rosinova and Hypiusova, "LMI pole regions for a robust discrete-time pole placement
controller design" (2019): Table 1, and the shapes of section 3.

The paper solves a feasibility problem and we minimise effort, so the gains differ.
"""

import statespace_bridge as ssb
from statespace_bridge import regions

for shape in ("circle", "ellipse", "half-plane-circle", "half-plane-ellipse", "angle-ellipse"):
    print(f"{shape:20} covers {regions.damping(65, shape).coverage:.0%} of the 65-degree region")

system = ssb.maglev.Maglev().linearize().with_integrator()
table = {"unit circle": regions.disk(), "ellipse 87": regions.damping(87, "ellipse")}
for angle in (70, 60, 50):
    table[f"angle-ellipse {angle}"] = regions.damping(angle, xe=0.7) & regions.disk(0, 0.99)

print("\nGains for u = +K x")
for name, region in table.items():
    design, printed = ssb.lmi_design(system, region), ssb.maglev.published_gains()[f"2019 {name}"]
    ours, theirs = (-law.K[0].round(3) for law in (design.controller, printed))
    basis = "proved" if design.verdict.proved else "sampled"
    print(f"{name:18}{ours.tolist()!s:36}{basis}    printed: {theirs.tolist()}")
