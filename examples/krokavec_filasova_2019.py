"""Krokavec and Filasova, "A new D-stability area for linear discrete-time systems" (2019)."""

import numpy as np

import statespace_bridge as ssb

F = np.array([[0.9993, 0.0987, 0.0042], [-0.0212, 0.9612, 0.0775], [-0.3875, -0.7187, 0.5737]])
G = np.array([[0.0051, 0.0050], [0.1029, 0.0987], [0.0387, -0.0388]])
system = ssb.PolytopicSystem([(F, G, [[1, 0, 1], [1, 1, 0]])], dt=0.2)

for K, poles, W in [
    (
        [[19.3925, -0.8992, 1.0486], [2.2349, 8.9884, -0.3081]],
        "0.5760, 0.5005 +/- 0.0477j",
        "6.0206 18.3539 -6.3182 3.5469",
    ),
    (
        [[10.2476, 1.1530, 0.2967], [3.8646, 5.5793, 0.3873]],
        "0.7249, 0.5360 +/- 0.1017j",
        "5.2990 9.9504 -5.6356 4.4855",
    ),
]:
    print("poles", np.linalg.eigvals(F - G @ K).round(4), "printed:", poles)
    print("W    ", ssb.reference_gain(system, K).round(4).ravel(), "printed:", W)

theirs, ellipse = (
    ssb.regions.krokavec_disk(0.5, a=0.3, b=0.1, y=0.095),
    ssb.regions.ellipse(0.5, 0.3, 0.1),
)
print("\nTheir conditions describe", theirs)
print(ssb.lmi_design(system, theirs, condition="krokavec"))
print(ssb.lmi_design(system, ellipse))
