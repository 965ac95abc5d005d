"""Robust digital controller design on polynomials, with a verdict that can be trusted.

plant family + pole spec -> design method -> controller -> verify -> simulate, compare, export
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from polyrobust.algebra.hurwitz import is_hurwitz, kharitonov
from polyrobust.algebra.polytope import (
    Polytope,
    reflection_polytope,
    reflection_vectors,
    target_simplex,
)
from polyrobust.algebra.reflection import from_reflection, is_schur, reflection_coefficients
from polyrobust.algebra.sylvester import diophantine, sylvester
from polyrobust.analysis.loop import closed_loop, closed_loop_poles
from polyrobust.analysis.margins import Margins, margins, uncertainty_margin
from polyrobust.analysis.responses import StepResponse, iae, step_response, tv0, tv1
from polyrobust.analysis.verdict import Verdict, Witness
from polyrobust.analysis.verification import verify
from polyrobust.design.feedforward import shape_feedforward
from polyrobust.design.pid import DPartition, d_partition_pid, modulus_optimum_pid
from polyrobust.design.placement import deadbeat, place
from polyrobust.design.reflection import polytope_design, simplex_design
from polyrobust.design.result import Design
from polyrobust.design.robust import robust_design
from polyrobust.errors import DesignError
from polyrobust.model.controller import PID, Controller
from polyrobust.model.family import PlantFamily
from polyrobust.model.plant import Plant
from polyrobust.model.spec import PoleSpec, SensitivityBound
