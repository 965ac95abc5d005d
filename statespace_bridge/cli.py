"""The command line. Each command is a thin call to the Python API."""

from __future__ import annotations

import re
import sys
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from polyrobust.export.c99 import MARK, CType, SpecLost
from polyrobust.file_io import files
from polyrobust.identification.fitting import SPREAD
from statespace_bridge.export.state_space_c99 import export_c
from statespace_bridge.export.state_space_storage import load
from statespace_bridge.study import comparison, from_logs, sweeps, workers
from statespace_bridge.study.definition.schema import printable
from statespace_bridge.study.definition.study import Study, bundled, init_study

NOT_MET, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = typer.Typer(
    help="Robust digital controller design. Exit codes: 0 spec met, 1 not met, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

StudyName = Annotated[str, typer.Argument(help=f"A TOML file, or one of: {', '.join(bundled())}.")]
DesignFile = Annotated[Path, typer.Argument(help="A saved design.")]
Out = Annotated[Path | None, typer.Option(help="Folder for the results [default: STUDY-results].")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON; write files only with --out.")]
Column = Annotated[str | None, typer.Option(help="A column's name, or its position from 0.")]
Dask = Annotated[str | None, typer.Option(help="A Dask scheduler's address, or 'local'.")]


def _say(message: object, *, err: bool = False) -> None:
    lines = "\n".join(
        " " * (len(line) - len(line.lstrip(" "))) + printable(line)
        for line in str(message).split("\n")
    )
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    typer.echo(lines.encode(encoding, "replace").decode(encoding), err=err)


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "interrupted after")  # the table says so
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}", err=True)
            yield
    except (ValueError, OSError) as error:
        _say(f"error: {error}", err=True)
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        _say("interrupted", err=True)
        raise typer.Exit(INTERRUPTED) from None


def _folder(study: str, out: Path | None, as_json: bool) -> Path | None:
    return out or (None if as_json else Path(f"{Path(study).stem}-results"))


def _executor(dask: str | None) -> AbstractContextManager[Any]:
    return (
        nullcontext() if dask is None else workers.dask_executor(None if dask == "local" else dask)
    )


def _finish(result: Any, page: Path | None, as_json: bool) -> None:
    if as_json:
        typer.echo(result.to_json(), nl=False)
    else:
        _say(f"{result}\n\nReport: {page}")
    raise typer.Exit(
        INTERRUPTED if not getattr(result, "complete", True) else 0 if result.holds else NOT_MET
    )


@app.command()
def compare(study: StudyName, out: Out = None, as_json: Json = False) -> None:
    """Design with every method of a study; judge, simulate and report every controller."""
    with _guarded():
        loaded, folder = Study.load(study), _folder(study, out, as_json)
        progress, page = False if as_json else None, None
        if folder:
            result, page = comparison.reported(loaded, files.make_folder(folder), progress)
        else:
            result = comparison.compare(loaded, progress=progress)
    _finish(result, page, as_json)


@app.command()
def tune(
    logs: Annotated[
        list[Path], typer.Argument(help=f"CSV, text, .xlsx or .mat; or {from_logs.EXAMPLE.stem}.")
    ],
    time: Column = None,
    input: Column = None,
    output: Column = None,
    time_unit: Annotated[
        str | None, typer.Option(help="ms, s, min or h; for dates, dmy or mdy.")
    ] = None,
    log_dt: Annotated[
        float | None, typer.Option(help="Seconds between rows, if there is no time.")
    ] = None,
    input_before: Annotated[
        float | None, typer.Option(help="The input before the log began.")
    ] = None,
    model: Annotated[
        str | None, typer.Option(help="A formula in s [default: the simplest].")
    ] = None,
    dt: Annotated[float | None, typer.Option(help="The controller's period, in seconds.")] = None,
    spread: Annotated[
        float, typer.Option(help="The least share by which a parameter varies.")
    ] = SPREAD,
    max_sensitivity: float = from_logs.MAX_SENSITIVITY,
    overshoot: float = from_logs.OVERSHOOT,
    max_noise_gain: Annotated[
        float | None, typer.Option(help="RMS input per unit of noise.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Folder for the results [default: LOG-results].")
    ] = None,
) -> None:
    """Fit a model to logged tests, and design a PI and a PID that are proved for its box."""
    columns = {"time": time, "input": input, "output": output}
    reading: dict[str, Any] = {k: int(v) if v and v.isdecimal() else v for k, v in columns.items()}
    reading |= {"dt": log_dt, "time_unit": time_unit, "input_before": input_before}
    limits = {
        "max_sensitivity": max_sensitivity,
        "overshoot": overshoot,
        "max_noise_gain": max_noise_gain,
    }
    with _guarded():
        folder = out or Path(f"{logs[0].stem}-results")
        result = from_logs.tune(
            logs, reading, model, limits | {"dt": dt, "spread": spread}, folder, _say
        )
    raise typer.Exit(INTERRUPTED if not result.complete else 0 if result.holds else NOT_MET)


@app.command()
def init(name: Annotated[Path, typer.Argument(help="The new file; .toml is added.")]) -> None:
    """Write a commented starter study."""
    with _guarded():
        path = init_study(name)
    _say(f"Wrote {path}. Put your plant in it, and run: polyrobust compare {path}")


@app.command()
def sweep(
    study: StudyName,
    method: Annotated[str | None, typer.Option(help="The name of one of its methods.")] = None,
    vary: Annotated[list[str] | None, typer.Option(help="KEY=V1,V2,... May be repeated.")] = None,
    out: Out = None,
    as_json: Json = False,
    dask: Dask = None,
) -> None:
    """Sweep a method's settings; by default, the study's own sweeps."""
    with _guarded():
        loaded, folder = Study.load(study), _folder(study, out, as_json)
        values = dict(map(_values, vary)) if vary else None
        if vary and values and len(values) < len(vary):
            raise ValueError("--vary names one key twice")
        with _executor(dask) as executor:
            result = sweeps.sweep(
                loaded, method, values, executor=executor, progress=not as_json, out=folder
            )
    _finish(result, folder and folder / "sweep.html", as_json)


def _values(argument: str) -> tuple[str, list[Any]]:
    key, _, values = argument.partition("=")
    if not values:
        raise ValueError(f"--vary must look like angle=50,60,70, not {argument!r}")
    try:
        return key, tomllib.loads(f"v = [{values}]")["v"]
    except tomllib.TOMLDecodeError:  # bare words, such as shape=circle,ellipse
        quoted = re.sub(r"(?<![^,])\s*(?!true|false)([A-Za-z][\w -]*)", r'"\1"', values)
        if quoted == values:
            raise ValueError(f"--vary {argument}: these are not numbers or words") from None
        return _values(f"{key}={quoted}")


@app.command("monte-carlo")
def monte_carlo(
    study: StudyName,
    name: Annotated[str, typer.Argument(help="One of its methods or controllers.")],
    runs: int = 1000,
    seed: int = 0,
    out: Out = None,
    as_json: Json = False,
    dask: Dask = None,
) -> None:
    """Simulate one controller on plants drawn at random."""
    with _guarded():
        loaded, folder = Study.load(study), _folder(study, out, as_json)
        with _executor(dask) as executor:
            result = sweeps.monte_carlo(
                loaded,
                name,
                runs=runs,
                seed=seed,
                executor=executor,
                progress=not as_json,
                out=folder,
            )
    _finish(result, folder and folder / "monte-carlo.html", as_json)


@app.command()
def verify(file: DesignFile) -> None:
    """Judge a saved design afresh, from its plant, spec and controller."""
    with _guarded():
        design = load(file)
    _say(design)
    raise typer.Exit(0 if design.verdict.holds else NOT_MET)


@app.command()
def export(
    file: DesignFile,
    out: Annotated[Path | None, typer.Option(help="The C file [default: FILE with .c].")] = None,
    name: Annotated[str, typer.Option(help="The prefix of the C names.")] = "controller",
    ctype: Annotated[CType, typer.Option(help="double or float.")] = "double",
    limits: Annotated[
        tuple[float, float] | None, typer.Option(help="LOW HIGH, on the input.")
    ] = None,
    anti_windup: bool = True,
) -> None:
    """Write a saved design as C99, if it still meets its spec once rounded."""
    with _guarded():
        design, target = load(file), out or file.with_suffix(".c")
        if target.resolve() == file.resolve() or (
            not out and target.exists() and not files.read_text(target).startswith(MARK)
        ):
            raise ValueError(
                f"{target} exists and was not generated: choose another file with --out"
            )
        try:
            export_c(design, target, name=name, ctype=ctype, limits=limits, anti_windup=anti_windup)
        except SpecLost as error:
            _say(f"refused: {error}", err=True)
            raise typer.Exit(NOT_MET) from None
    _say(f"Wrote {target}")
