"""State-space pole-region design by LMIs, and studies that compare it with polynomial design."""

from statespace_bridge import maglev, regions
from statespace_bridge.design.emulation import emulation_design
from statespace_bridge.design.lmi import lmi_design
from statespace_bridge.design.polynomial import polynomial_design
from statespace_bridge.feedback import StateFeedback, closed_loop, reference_gain
from statespace_bridge.nonlinear import NonlinearPlant
from statespace_bridge.norms import noise_gain
from statespace_bridge.simulation import Scenario, Simulation, simulate
from statespace_bridge.system import PolytopicSystem
from statespace_bridge.verification import lmi_analysis, verify
