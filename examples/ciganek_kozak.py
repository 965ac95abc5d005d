"""Ciganek and Kozak, "Robust controller design techniques for unstable systems", recomputed."""

import numpy as np

import polyrobust as pr


def show(what: str, ours: object, printed: str) -> None:
    print(f"{what:26}{np.round(ours, 4).tolist()!s:52}printed: {printed}")


den = [(1 / 4, 1 / 3), (-4 / 15, -1 / 10), (3 / 20, 1 / 3)]
four = pr.PlantFamily.from_kharitonov([1], den, dt=0.6, delay=0.6)
printed = {
    "G++": ("0.629 0.7386 -2.411 1.616", "3.8447 -3.88914 2.411 1.7786"),
    "G--": ("0.75 0.8135 -1.75 1.271", "1.0018 -1.6252 1.75 1.0402"),
    "G+-": ("0.5661 0.6013 -2.022 1.197", "2.8041 -2.596 2.022 1.3041"),
    "G-+": ("0.8648 1.073 -2.25 1.896", "1.7735 -2.8852 2.25 1.6328"),
}
for plant, (name, (coefficients, deadbeat)) in zip(four, printed.items()):
    law = pr.deadbeat(plant).controller
    show(f"(33) {name}", [*plant.b[2:], *plant.a[1:]], coefficients)
    show("(35) its deadbeat", [*law.q, *law.p[1:]], deadbeat)

continuous = [3.5], [1, -0.6, 0.8]
nominal = pr.Plant.from_control(continuous, dt=0.6, delay=0.6)
show("(37) nominal plant", [*nominal.b[2:], *nominal.a[1:]], "0.6956 0.7851 -2.095 1.433")
law = pr.place(nominal, [-0.37, -0.35, -0.35, 0.45, 0.45]).controller
show("(38) placement", [*law.q, *law.p[1:]], "2.1 -2.7 0.012 2.3 1.5")

poles = [0.3 + 0.2j, 0.3 - 0.2j, 0.2, -0.3, -0.4]
reflection = pr.reflection_coefficients(np.poly(poles))
show("(42) reflection", reflection, "0.1 0.19 0.811 -0.0118 0.00312")
law = pr.simplex_design(nominal, order=2, poles=poles, alpha=0.1).controller
show("(44) simplex QP", [*law.q, *law.p[1:]], "1.926 -2.737 0.3513 2.032 1.223")
pid = pr.modulus_optimum_pid(continuous, delay=0.6)
show("(46) modulus optimum", [pid.kd, pid.kp, pid.ki], "0.2188 -0.141 0.1783")

theirs = pr.Controller([1.926, -2.737, 0.3513], [1, 2.032, 1.223], dt=0.6)
print("\nThe printed (44) on the four plants", pr.verify(four, theirs))
print(pr.simplex_design(four, order=2, spec=pr.PoleSpec(radius=0.91)))
print(pr.robust_design(four, order=2, objective="speed"))
