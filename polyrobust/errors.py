"""A failed design raises `DesignError`. Bad input raises ``ValueError`` or ``TypeError``."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, Protocol

Failure = Literal["impossible", "not-found", "solver"]

# How the message of each kind of failure begins.
_HEADLINES = {
    "impossible": "No controller can do this",
    "not-found": "This method found no controller",
    "solver": "The solver broke down",
}


class Attempt(Protocol):
    """The part of a `Design` that an error knows, since it cannot import that class."""

    @property
    def controller(self) -> Any:
        """Return the controller that was tried."""

    @property
    def verdict(self) -> Any:
        """Return the result of verifying that controller."""


class DesignError(RuntimeError):
    """The error that a design function raises when it has no verified controller to return.

    Parameters
    ----------
    kind : {"impossible", "not-found", "solver"}
        The kind of failure.
    reason : str
        What went wrong, as a clause without a full stop.
    advice : str
        What to try, in whole sentences.
    closest : Design, optional
        The best attempt.

    Attributes
    ----------
    kind : {"impossible", "not-found", "solver"}
        ``"impossible"`` is a fact about the plant. ``"not-found"`` leaves open whether a
        controller exists. ``"solver"`` is a numerical breakdown.
    reason, advice : str
        What went wrong, and what to try.
    closest : Design or None
        The best attempt, with its verdict, if the method got that far.

    Examples
    --------
    A zero cancels this plant's unstable pole at z = 2, so no controller can move it.

    >>> import polyrobust as pr
    >>> plant = pr.Plant([0, 1, -2], [1, -2.5, 1], dt=0.1)
    >>> try:
    ...     pr.deadbeat(plant)
    ... except pr.DesignError as error:
    ...     print(error.kind)
    impossible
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
    """Hide the warnings whose text starts with the pattern `message`, or by default all of them.

    Warning filters belong to the whole process, so nothing is hidden outside the main thread.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield
