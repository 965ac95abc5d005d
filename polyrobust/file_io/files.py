"""Read a file of bounded size as text, and write one whole or not at all."""

import codecs
import os
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

from polyrobust.checks import MAX_FILE_BYTES, within_limit

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    file = Path(path)
    if not file.is_file():
        raise ValueError(f"{file} is not a file" if file.exists() else f"{file} does not exist")
    advice = f"A file of this kind may have {limit / 2**20:g} MiB"
    within_limit(file.stat().st_size, limit, f"the size of {file}, in bytes,", advice)
    return file.read_bytes()


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    """UTF-8, UTF-16 or UTF-32 with any line ends. Other bytes are read as Windows-1252.

    Keys and numbers are ASCII in every code page, so a wrong guess can only misspell a label.
    It gets a warning all the same.
    """
    data = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"{path} is not a text file, or is cut short") from None
        line = data.count(b"\n", 0, error.start) + 1
        guess = "it was read as Windows-1252. If a name looks wrong, save the file as UTF-8"
        warnings.warn(f"{Path(path).name}, line {line} is not UTF-8: {guess}", stacklevel=2)
        text = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def write(path: PathLike, content: str | bytes) -> None:
    """Write beside the target, then rename over it."""
    scratch = _written_beside(path, content)
    try:
        scratch.replace(Path(path).resolve())
    finally:
        scratch.unlink(missing_ok=True)


def _scratch_name(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.tmp")


def _written_beside(path: PathLike, content: str | bytes) -> Path:
    """Write the content to a new hidden file next to `path`, and return that file."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not an ordinary file")
    scratch = _scratch_name(target)
    try:
        with scratch.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
    except BaseException:
        scratch.unlink(missing_ok=True)
        raise
    return scratch


def make_folder(path: PathLike) -> Path:
    """A folder that exists, and that can be written to."""
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise type(error)(f"cannot write to the folder {folder}: {error.strerror}") from None
    return folder


def write_all(
    folder: PathLike, contents: Mapping[str, str | bytes], outdated: Iterable[Path] = ()
) -> None:
    """Write some files and remove the `outdated` ones, all together or not at all.

    Every new file is written under a hidden name first. Each old file is then set aside, and the
    new one is renamed into its place. If a step fails, as when another program has a file open on
    Windows, the steps so far are undone.
    """
    folder = make_folder(folder)
    set_aside = []
    with ExitStack() as undo:
        staged = {}
        for name, content in contents.items():
            scratch = _written_beside(folder / name, content)
            undo.callback(scratch.unlink, missing_ok=True)
            staged[(folder / name).resolve()] = scratch
        for target in dict.fromkeys([*staged, *outdated]):
            try:
                if target.exists():
                    old = target.rename(_scratch_name(target))
                    undo.callback(old.rename, target)
                    set_aside.append(old)
                if target in staged:
                    staged[target].replace(target)
                    undo.callback(target.unlink)
            except OSError as error:
                raise type(error)(
                    f"cannot replace {target}: {error.strerror}. If another program has it open, "
                    "close it there. Nothing in the folder was changed"
                ) from None
        undo.pop_all()
    for old in set_aside:
        old.unlink()
