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

# The little-endian mark of UTF-32 starts with that of UTF-16, so it must be tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The error handler "surrogateescape" turns a byte that is not UTF-8 into the code 0xDC00 + byte.
# This table takes each such code to the byte's character in Windows-1252.
_ESCAPES_TO_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_BYTE_ORDER_CHARACTER = "\ufeff"  # what is left of a byte order mark after decoding
_DOS_END_OF_FILE = "\x1a"  # Ctrl-Z, with which some old programs end a file
_NO_BREAK_SPACE = "\xa0"  # read as a plain space


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return the content of an ordinary file, after checking that it has at most `limit` bytes."""
    file = Path(path)
    if not file.is_file():
        raise ValueError(f"{file} is not a file" if file.exists() else f"{file} does not exist")
    advice = f"A file of this kind may have {limit / 2**20:g} MiB"
    within_limit(file.stat().st_size, limit, f"the size of {file}, in bytes,", advice)
    return file.read_bytes()


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32, with its line ends made newlines.

    Other bytes are read as Windows-1252. Keys and numbers are ASCII in every code page, so a wrong
    guess can only misspell a label. It gets a warning all the same.
    """
    data = read_bytes(path, limit)
    encoding = _detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"{path} is not a text file, or is cut short") from None
        line = data.count(b"\n", 0, error.start) + 1
        guess = "it was read as Windows-1252. If a name looks wrong, save the file as UTF-8"
        warnings.warn(f"{Path(path).name}, line {line} is not UTF-8: {guess}", stacklevel=2)
        text = data.decode("utf-8", "surrogateescape").translate(_ESCAPES_TO_WINDOWS_1252)
    text = text.lstrip(_BYTE_ORDER_CHARACTER).rstrip(_DOS_END_OF_FILE)
    text = text.replace(_NO_BREAK_SPACE, " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(data: bytes) -> str:
    """Name the encoding from a byte order mark, or from the zero bytes that UTF-16 gives ASCII."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:4]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def write(path: PathLike, content: str | bytes) -> None:
    """Write a file atomically, by writing a hidden file beside it and renaming that over it."""
    scratch = _write_scratch_file(path, content)
    try:
        scratch.replace(Path(path).resolve())
    finally:
        scratch.unlink(missing_ok=True)


def _scratch_name(destination: Path) -> Path:
    """Return a new, hidden name in the same folder, from which a rename is atomic."""
    return destination.with_name(f".{uuid.uuid4().hex}.tmp")


def _write_scratch_file(path: PathLike, content: str | bytes) -> Path:
    """Write the content to a new hidden file next to `path`, and return that file."""
    destination = Path(path).resolve()
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if destination.exists() and not destination.is_file():
        raise ValueError(f"cannot write {path}: it is not an ordinary file")
    scratch = _scratch_name(destination)
    try:
        with scratch.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if destination.exists():
            shutil.copymode(destination, scratch)
    except BaseException:
        scratch.unlink(missing_ok=True)
        raise
    return scratch


def make_folder(path: PathLike) -> Path:
    """Create a folder if it is missing, check that it can be written to, and return it."""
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
            scratch = _write_scratch_file(folder / name, content)
            undo.callback(scratch.unlink, missing_ok=True)
            staged[(folder / name).resolve()] = scratch
        for destination in dict.fromkeys([*staged, *outdated]):
            try:
                if destination.exists():
                    old = destination.rename(_scratch_name(destination))
                    undo.callback(old.rename, destination)
                    set_aside.append(old)
                if destination in staged:
                    staged[destination].replace(destination)
                    undo.callback(destination.unlink)
            except OSError as error:
                raise type(error)(
                    f"cannot replace {destination}: {error.strerror}. "
                    "If another program has it open, close it there. "
                    "Nothing in the folder was changed"
                ) from None
        undo.pop_all()  # every step has succeeded, so none is undone
    for old in set_aside:
        old.unlink()
