"""The result of verification, shared by both paradigms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from polyrobust.checks import Array
from polyrobust.model import text
from polyrobust.model.plant import Plant

Basis = Literal["proved", "sampled"]
FromBridge: TypeAlias = Any  # its state-space counterpart, which the core cannot import


@dataclass(frozen=True, eq=False)
class Witness:
    """A member of the family that breaks the spec.

    Attributes
    ----------
    plant : Plant, or a PolytopicSystem of one vertex
    pole : complex
        Its offending closed-loop pole. Where a sensitivity bound is broken, the point
        ``exp(j w dt)`` at which that happens.
    reason : str
    weights : ndarray or None
        How the member mixes the vertices, if it lies in the hull.
    parameters : mapping or None
        Its physical parameters, if it comes from the box.
    """

    plant: Plant | FromBridge
    pole: complex
    reason: str
    weights: Array | None = None
    parameters: Mapping[str, float] | None = None

    def __str__(self) -> str:
        if self.weights is None:
            values = ", ".join(f"{k} = {v:.6g}" for k, v in (self.parameters or {}).items())
            return f"the plant with {values} has {self.reason}"
        used = [(weight, f"vertex {j}") for j, weight in enumerate(self.weights)]
        return f"{text.signed_sum(used, 4)} has {self.reason}"


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """Whether a controller meets a spec on a whole family, and what that rests on.

    A verdict is true in an ``if`` exactly when it holds.

    Attributes
    ----------
    holds : bool
    basis : {"proved", "sampled"}
        ``"proved"`` is a finite test or rechecked certificate that covers the whole hull, or
        a witness. ``"sampled"`` is anything less.
    radius, damping : float
        The largest pole radius and the least damping found in the family.
    witness : Witness or None
    evidence : str
        The test that was passed.
    hull, box : Verdict or None
        For a family made from parameters, the two halves of this verdict: the hull's proof and
        the samples of the box. Both must hold, and `basis` is the hull's.
    abscissa : float or None
        In continuous time, the largest real part of a pole.
    """

    holds: bool
    basis: Basis
    radius: float
    damping: float
    witness: Witness | None
    evidence: str
    hull: Verdict | None = None
    box: Verdict | None = None
    abscissa: float | None = None

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        worst = f"radius {text.radius(self.radius)}"
        if self.abscissa is not None:
            worst = f"real part {self.abscissa:.4g}"
        outcome = "holds" if self.holds else "fails"
        head = f"{outcome} ({self.basis}): worst {worst}, damping {self.damping:.3f}"
        if self.hull is not None and self.box is not None:
            halves = f"hull {self.hull}\nbox {self.box}"
            return f"{head}\n  " + halves.replace("\n", "\n  ")
        return f"{head}\n  {self.witness or self.evidence}"


def pole_reason(pole: complex, complaint: str) -> str:
    return f"a pole at {text.pole(pole)}, {complaint}"
