"""A Sphinx extension that links public names in the Markdown pages to the reference.

The pages write a name as plain inline code, such as ``pr.verify``, so that they also read well in a
repository browser. This extension turns that code into a link when the site is built.
"""

import dataclasses
import inspect
import pkgutil
import re
from collections.abc import Iterator

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.config import Config

import polyrobust
import statespace_bridge

PACKAGES = {"pr": polyrobust, "ssb": statespace_bridge}
NAME_OR_CALL = re.compile(r"([A-Za-z][\w.]*)(\(.*)?", flags=re.S)


def documented_members(class_name: str) -> dict[str, list[str]]:
    """Return the public methods and attributes of a class, apart from those of built-in bases."""
    cls = pkgutil.resolve_name(class_name)
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    fields.update(getattr(cls, "_fields", ()))
    members = {}
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] in ("polyrobust", "statespace_bridge"):
            members.update(vars(base))
    # The class's docstring describes its fields.
    names = sorted(name for name in members if not name.startswith("_") and name not in fields)
    methods = [name for name in names if callable(getattr(cls, name))]
    descriptors = [name for name in names if hasattr(members[name], "__get__")]
    return {"methods": methods, "attributes": [name for name in descriptors if name not in methods]}


def packages_exporting(name: str) -> list[str]:
    """Return the names of the packages that export the first part of a dotted name."""
    first = name.partition(".")[0]
    return [package.__name__ for package in PACKAGES.values() if first in package.__all__]


def target_in_prose(name: str, *, is_call: bool) -> str | None:
    """Return the full name that inline code refers to, or None if that is not certain."""
    alias, _, rest = name.partition(".")
    if alias in PACKAGES and rest:
        return f"{PACKAGES[alias].__name__}.{rest}"
    packages = packages_exporting(name)
    # A plain word such as "place" may be an option or a key of a study file.
    is_plain_word = name.isalpha() and name.islower() and not is_call
    if len(packages) == 1 and not is_plain_word:
        return f"{packages[0]}.{name}"
    return None


def targets_in_api_row(row: nodes.row, package: str) -> Iterator[tuple[nodes.literal, str]]:
    """Yield each piece of inline code in a table row of api.md, with its full name.

    A name is a member of the last class or module that the row has named, or else a public name.
    """
    owner = None
    for literal in list(row.findall(nodes.literal)):
        match = NAME_OR_CALL.fullmatch(literal.astext())
        if not match:
            continue
        name = match[1]
        in_first_column = literal.parent.parent is row[0]
        if owner and not in_first_column and hasattr(pkgutil.resolve_name(owner), name):
            yield literal, f"{owner}.{name}"
        elif (packages := packages_exporting(name)) and (in_first_column or name[0].isupper()):
            target = f"{package if package in packages else packages[0]}.{name}"
            if not inspect.isfunction(pkgutil.resolve_name(target)):
                owner = target
            yield literal, target


def link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Wrap each public name of a Markdown page in a cross-reference."""
    if not str(app.env.doc2path(app.env.docname)).endswith(".md"):
        return
    links = {}
    for literal in doctree.findall(nodes.literal):
        match = NAME_OR_CALL.fullmatch(literal.astext())
        if match and isinstance(literal.parent, nodes.paragraph):
            links[literal] = target_in_prose(match[1], is_call=bool(match[2]))
    if app.env.docname == "api":
        for section in doctree.findall(nodes.section):
            if heading := re.match(r"import (\w+)", section[0].astext()):
                for row in section.findall(nodes.row):
                    links.update(targets_in_api_row(row, heading[1]))
    for literal, target in links.items():
        if target:
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=target, refdoc=app.env.docname
            )
            literal.replace_self(link)
            link += literal


def add_template_helpers(_app: Sphinx, config: Config) -> None:
    """Let the class template call `documented_members`."""
    config.autosummary_context = {"documented_members": documented_members}


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension with Sphinx."""
    app.connect("config-inited", add_template_helpers)
    app.connect("doctree-read", link_public_names)
    return {"parallel_read_safe": True}
