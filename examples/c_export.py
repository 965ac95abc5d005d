"""Save a design for the maglev, load it again, and write it as single-precision C."""

import polyrobust as pr
import statespace_bridge as ssb

rig = ssb.maglev.Maglev()
design = ssb.lmi_design(rig.linearize().with_integrator(), pr.PoleSpec(radius=0.985, damping=0.7))
ssb.save(design, "maglev.json")

(u0,) = rig.equilibrium(0.010)[1]  # the C works in deviations from the working point
limits = rig.u_min - u0, rig.u_max - u0
print(
    ssb.export_c(ssb.load("maglev.json"), "maglev.c", name="maglev", ctype="float", limits=limits)
)
