"""Every public name has a full docstring, by numpydoc's own validation."""

import inspect
from functools import cached_property

import pytest
from numpydoc.validate import validate

import polyrobust as pr
import statespace_bridge as ssb

MODULES = (pr, pr.plots, pr.symbolic, ssb, ssb.plots, ssb.regions, ssb.maglev)
# The summary follows the opening quotes, and an extended summary and "See Also" are optional.
OPTIONAL = {"GL01", "ES01", "SA01"}
WITHOUT_EXAMPLE = OPTIONAL | {"EX01"}
OF_A_PROPERTY = WITHOUT_EXAMPLE | {"RT01"}


def public_names():
    """Each name with the checks that it may skip."""
    for module in MODULES:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(thing) or inspect.isclass(thing):
                yield path, OPTIONAL
            if inspect.isclass(thing):
                yield from public_members(thing, path)


def public_members(kind, path):
    ours = [base for base in kind.__mro__ if base.__module__.startswith(("polyrobust", "statesp"))]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property | cached_property):
            yield f"{path}.{name}", OF_A_PROPERTY
        elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            yield f"{path}.{name}", WITHOUT_EXAMPLE


SKIPPED = dict(public_names())


@pytest.mark.parametrize("name", SKIPPED)
def test_a_public_docstring_is_complete(name):
    skipped = SKIPPED[name]
    errors = [f"{code}: {text}" for code, text in validate(name)["errors"] if code not in skipped]
    assert not errors, "\n".join(errors)
