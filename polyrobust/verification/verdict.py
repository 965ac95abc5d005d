"""The result of verification, shared by both paradigms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar

from polyrobust import formatting
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.plants.plant import Plant

SEARCHED = "the singular values were searched, and are not proved"
TOO_NEAR = "no member found outside, but some are too near a bound for a proof"

OUT_OF_TIME = "the time limit ran out before the proof was done: allow more time, or call verify"

Basis = Literal["proved", "sampled"]
Value = TypeVar("Value")
FromBridge: TypeAlias = Any  # its state-space counterpart, which the core cannot import


@dataclass(frozen=True, eq=False)
class Witness:
    """A member of the family that breaks the spec.

    Attributes
    ----------
    plant : Plant, or a PolytopicSystem of one vertex
    pole : complex
        Its offending closed-loop pole. Where a sensitivity bound is broken, the point
        ``exp(j w dt)`` at which that happens. Where a step bound is, its slowest pole.
    reason : str
    weights : ndarray or None
        How the member mixes the vertices that the user gave.
    parameters : mapping or None
        Its physical parameters, if it comes from the box.
    time, value : float or None
        Where a step bound is broken: when, and the signal then. A steady state's time is inf.

    """

    plant: Plant | FromBridge
    pole: complex
    reason: str
    weights: Array | None = None
    parameters: Mapping[str, float] | None = None
    time: float | None = None
    value: float | None = None

    def __str__(self) -> str:
        name = "the plant"
        if self.weights is not None:
            name = formatting.signed_sum(
                [(w, f"vertex {j}") for j, w in enumerate(self.weights)], 4
            )
        values = formatting.assignments(self.parameters or {})
        return f"{name} with {values} has {self.reason}" if values else f"{name} has {self.reason}"


class _OnDemand(Generic[Value]):
    """A field that may be given as a function, which is called when the field is first read."""

    def __init__(self, *default: Value) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Value:
        if instance is None:  # `dataclass` asks for the default
            if not self._default:
                raise AttributeError(self._name)
            return self._default[0]
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value

    def __set__(self, instance: object, value: Value | Callable[[], Value]) -> None:
        vars(instance)[self._name] = value


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """Whether a controller meets a spec on a whole family, and what that rests on.

    A verdict is true in an ``if`` exactly when it holds.

    Attributes
    ----------
    holds : bool
    basis : {"proved", "sampled"}
        ``"proved"`` is a witness, or a proof for the box or for the hull of the vertices. To ask
        whether every plant is covered, use `proved`.
    radius, damping : float
        The largest pole radius and the least damping found in the family.
    witness : Witness or None
    evidence : str
        The test that was passed.
    hull, box : Verdict or None
        For a family that has a box. `box` is about its real plants, and decides. `hull` is about
        the hull of its corners, which is another family, and is computed when it is asked for.
    abscissa : float or None
        In continuous time, the largest real part of a pole.
    """

    holds: bool
    basis: _OnDemand[Basis] = _OnDemand()
    radius: float  # type: ignore[misc]
    damping: float  # type: ignore[misc]
    witness: Witness | None  # type: ignore[misc]
    evidence: str  # type: ignore[misc]
    hull: _OnDemand[Verdict | None] = _OnDemand(None)
    box: Verdict | None = None
    abscissa: float | None = None

    @property
    def proved(self) -> bool:
        """Whether it holds, by a proof that covers every plant that the user described."""
        return self.holds and (self if self.box is None else self.box).basis == "proved"

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        worst = f"radius {formatting.radius(self.radius)}"
        if self.abscissa is not None:
            worst = f"real part {self.abscissa:.4g}"
        outcome = "holds" if self.holds else "fails"
        basis = "sampled" if self.holds and not self.proved else "proved"
        lines = [f"{outcome} ({basis}): worst {worst}, damping {self.damping:.3f}"]
        return "\n  ".join([*lines, *grounds(self)])

    def _repr_html_(self) -> str:
        outcome, _, worst = repr(self).split("\n")[0].partition(": ")
        return formatting.html_table(
            outcome, [("poles", worst), ("grounds", "\n".join(grounds(self)))]
        )


class Outcome(NamedTuple):
    """Of one requirement: its proof, or a witness against it, or else why there is neither."""

    proof: str | None = None
    undecided: str = ""
    witness: Witness | None = None


def blaming_the_deadline(outcome: Outcome, budget: ProofBudget | None) -> Outcome:
    """Name the time limit as the reason, if a proof was undecided when that ran out."""
    if outcome.undecided and budget is not None and budget.expired:
        return outcome._replace(undecided=OUT_OF_TIME)
    return outcome


def amended(verdict: Verdict, outcome: Outcome) -> Verdict:
    """A verdict that holds so far, with the outcome of one more requirement."""
    if outcome.witness:
        failure = outcome.witness
        return replace(verdict, holds=False, basis="proved", witness=failure, evidence="a witness")
    if outcome.proof or not verdict.proved:
        return verdict
    evidence = f"the poles are proved by {verdict.evidence}; {outcome.undecided}"
    return replace(verdict, basis="sampled", evidence=evidence)


def pole_reason(pole: complex, complaint: str) -> str:
    return f"a pole at {formatting.pole(pole)}, {complaint}"


def peak_reason(kind: str, value: float, limit: float, omega: float, dt: float) -> str:
    """`omega` is in radians per sample, or per second in continuous time."""
    where = f"{omega / (dt or 1):.4g} {'rad/sample' if dt is True else 'rad/s'}"
    if kind == "crossover":
        return f"a loop gain of {1 / value:.4g} at {where}, not over {1 / limit:.4g}"
    if kind == "balanced":
        return f"a disk margin of {1 / value:.4g} at {where}, not over {1 / limit:.4g}"
    return f"{kind} sensitivity {value:.4g} at {where}, not under {limit:.4g}"


def grounds(verdict: Verdict) -> list[str]:
    """What a verdict rests on, in a line or two."""
    lines = [str(verdict.witness or verdict.evidence)]
    if verdict.holds and not verdict.proved and verdict.basis == "proved":
        lines.append("only the hull of the vertices is proved, and real plants can lie outside it")
    return lines
