"""The one exception of our own. Bad input raises ``ValueError`` or ``TypeError``."""

from typing import Any, Literal, Protocol

Failure = Literal["impossible", "not-found", "solver"]

_HEADLINES = {
    "impossible": "No controller can do this",
    "not-found": "This method found no controller",
    "solver": "The solver broke down",
}


class Attempt(Protocol):
    """A `Design`, as far as an error needs to know it."""

    @property
    def controller(self) -> Any: ...

    @property
    def verdict(self) -> Any: ...


class DesignError(RuntimeError):
    """A design that did not pass verification.

    Attributes
    ----------
    kind : {"impossible", "not-found", "solver"}
        ``"impossible"`` is a fact about the plant. ``"not-found"`` leaves open whether a
        controller exists. ``"solver"`` is a numerical breakdown.
    reason, advice : str
        What went wrong, and what to try.
    closest : Design or None
        The best attempt, with its verdict, if the method got that far.
    """

    def __init__(
        self, kind: Failure, reason: str, advice: str, closest: Attempt | None = None
    ) -> None:
        super().__init__(kind, reason, advice, closest)
        self.kind = kind
        self.reason = reason
        self.advice = advice
        self.closest = closest

    def __str__(self) -> str:
        return f"{_HEADLINES[self.kind]}: {self.reason}. {self.advice}"
