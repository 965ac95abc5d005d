"""The one exception of our own. Bad input raises ``ValueError`` or ``TypeError``."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def muted(message: str = "") -> Iterator[None]:
    """Hide the warnings that start so. Filters belong to the process, so a thread hides none."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield
