"""The proofs of each kind of loop."""

from typing import Any


def verifier_for(loop: Any) -> Any:
    """Return the object that proves things about a loop."""
    return loop
