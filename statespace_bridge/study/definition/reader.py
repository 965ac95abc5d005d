"""From the text of a study file to checked settings, with errors that name the key."""

from __future__ import annotations

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import ValidationError

from statespace_bridge.study.definition import schema

Parsed = TypeVar("Parsed", bound=schema.Section)

_COMMA = "write a decimal point, not a decimal comma"
_HABITS = (  # from MATLAB and from spreadsheets, in a line that is not TOML
    (r"^\s*[\w.-]*[^\x00-\x7f][\w.-]*\s*=", "put a name that is not plain ASCII in quotes"),
    (r"%", "start a comment with #, not with a percent sign"),
    (r";\s*$", "leave out the semicolon at the end"),
    (r";", "write a matrix as a list of rows, [[0, 1], [-2, -3]], with no semicolon"),
    (r"\[[^\]]*[\d.]\s+[-+]?[\d.]", "put commas between the numbers"),
    (r"=\s*[-+]?\d+,\d", _COMMA),
)
_CHOICES = {
    "method",
    "objective",
    "condition",
    "shape",
    "frequency_shape",
    "sampling",
    "kind",
}
_TEXT = _CHOICES | {"name", "description", "file", "published", "structure", "model", "weight"}
_TEXT |= {"time", "input", "output", "time_unit"}
_FORMULAS = re.compile(r"plant\.(num|den|a|b|c|d)\b")
_KEYS = sorted(
    {
        key
        for section in vars(schema).values()
        for key in getattr(section, "model_fields", ())
        if isinstance(section, type)
    }
)


@contextmanager
def under(key: str) -> Iterator[None]:
    """Put the key in front of whatever the library says about its value."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{key}: {error}") from None


def parse(text: str) -> dict[str, Any]:
    """TOML, with a word on decimal commas, which it rejects obscurely or reads as two numbers."""
    lines = [
        re.sub(r"""("[^"]*"|'[^']*')|#.*""", '""', line).removesuffix('""')
        for line in text.split("\n")
    ]
    bare = "\n".join(lines)

    def where(line: int) -> str:
        keys = re.findall(r"([\w.-]+)\s*=", "\n".join(lines[:line]))
        return f"{keys[-1]}, line {line}" if keys else f"line {line}"

    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise ValueError("its lists are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = int(found[1]) if found else len(lines)
        causes = (cause for pattern, cause in _HABITS if re.search(pattern, lines[line - 1]))
        cause = next(causes, f"not valid TOML: {error}")
        raise ValueError(f"{where(line)}: {cause}") from None
    for row in re.finditer(r"\[[^\[\]]*\]", bare):
        tight = re.search(r"(?<![\d.])-?\d+,\d+(?![\d.])", row[0])
        if tight and re.search(r",\s+[-+\d]", row[0]):
            line = bare.count("\n", 0, row.start() + tight.start()) + 1
            raise ValueError(
                f"{where(line)}: in {tight[0]}, {_COMMA}; between two numbers, add a space"
            )
    return data


def validate(section: type[Parsed], data: Mapping[str, Any]) -> Parsed:
    """Fold the keys' case, and check the data against a section of the schema."""
    folded = fold(data)
    version = folded.get("version", schema.VERSION)
    if version != schema.VERSION:
        raise ValueError(f"version: this release reads version {schema.VERSION}, not {version!r}")
    try:
        return section.model_validate(folded)
    except ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] == "missing")
        raise ValueError("; ".join(map(_explain, problems[:5]))) from None


def fold(value: Any, key: str = "", path: str = "") -> Any:
    """Plain lists and dicts, with keys and named choices in lower case."""
    if isinstance(value, Mapping):
        folded: dict[str, Any] = {}
        for name, entry in value.items():
            lower = re.sub(r"[ -]", "_", str(name).strip().lower())
            inner = f"{path}.{lower}".lstrip(".")
            if lower in folded:
                raise ValueError(f"{inner}: given twice; keys are the same in any case")
            if inner == "plant.parameters" and isinstance(entry, Mapping):  # names keep their case
                folded[lower] = {k: fold(v, lower, f"{inner}.{k}") for k, v in entry.items()}
            else:
                folded[lower] = fold(entry, lower, inner)
        return folded
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [fold(entry, key, f"{path}[{i}]") for i, entry in enumerate(value)]
    if isinstance(value, str) and key not in _TEXT and not _FORMULAS.match(path):
        cause = (
            _COMMA if re.search(r"\d,\d", value) else "write numbers, true and false without quotes"
        )
        if key in _KEYS:
            raise ValueError(f"{path}: {value!r} is text: {cause}")
    if isinstance(value, str) and key == "structure":
        return value.upper()
    return value.strip().lower() if isinstance(value, str) and key in _CHOICES else value


def _explain(problem: Any) -> str:
    path = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"]).lstrip(".")
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        key = str(problem["loc"][-1])
        near = difflib.get_close_matches(key, _KEYS, 1)
        hint = " in this section" if key in _KEYS else f"; did you mean {near[0]}?" if near else ""
        cause = f"unknown key{hint}"
    elif problem["type"] == "missing":
        cause = "missing"
    elif problem["type"] == "model_type":
        cause = "must be a table, under a [header]"
    elif problem["type"] == "list_type" and isinstance(problem["input"], dict):
        cause = f"must be a list of tables: write [[{path}]], with double brackets"
    elif problem["type"] != "value_error":
        cause = f"{cause[0].lower()}{cause[1:]}, not {problem['input']!r:.60}"
    return f"{path}: {cause}" if path else cause
