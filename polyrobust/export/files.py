"""Read a file of bounded size as text, and write one whole or not at all."""

import codecs
import os
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Mapping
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
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not an ordinary file")
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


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


def write_all(folder: PathLike, contents: Mapping[str, str | bytes]) -> None:
    target = make_folder(folder)
    for name, content in contents.items():
        write(target / name, content)
