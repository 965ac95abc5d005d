"""Nascimento, "Alocacao de polos em regioes do plano complexo para sistemas discretos via LMIs"
(2022): the two tanks.

The paper solves a feasibility problem, so compare the regions and not the gains.
"""

import polyrobust as pr
import statespace_bridge as ssb

tanks = ssb.PolytopicSystem([([[-0.4, -0.2], [0.2, -0.2]], [0.2, 0], [1, 0])], dt=0)
system = tanks.sample(10, method="tustin")
print("(12a) A", system.A.round(4).ravel(), "printed: -0.4286 -0.2857 0.2857 -0.1429")
print("(12a) B", system.B.round(4).ravel(), "printed: 0.5714 0.2857")

spec = pr.PoleSpec(settling_time=50, damping=0.5, max_frequency=0.1)
for damping, frequency, printed in [
    ("conic", "conic", [2.4159, -0.1554]),
    ("conic", "elliptic", [2.5358, -0.1842]),
    ("polygon", "polygon", [2.4159, -0.1554]),
]:
    region = ssb.regions.approximate(spec, system.dt, damping=damping, frequency=frequency)
    ours = -ssb.lmi_design(system, region).controller.K[0]  # the paper's law is u = +K x
    meets = ssb.verify(system, [-gain for gain in printed], spec).holds
    print(f"{frequency:9} ours {ours.round(4)}  printed: {printed}, which meets the spec: {meets}")
