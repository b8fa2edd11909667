"""Open an input file, whatever its name says, and tell what it holds."""

import gzip
import re
import shutil
import tempfile
import weakref
import zlib
from dataclasses import dataclass
from enum import Enum
from itertools import count
from os import PathLike
from pathlib import Path

from truephase.errors import InputError, suggestion
from truephase.formats.c37.framing import Splitter
from truephase.text import decode

FilePath = str | PathLike[str]

MAX_EXPANSION = 200
"""A compressed file may grow this many times, or to `ALWAYS_ALLOWED_BYTES`."""
ALWAYS_ALLOWED_BYTES = 128 << 20
_HEAD_BYTES = 1 << 17
_CAPTURE_MARKS = (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d", b"\xa1\xb2\xcd\x34", b"\n\r\r\n")
_COMTRADE = re.compile(r"(?i)--- file type: cfg|[^\n]*\n\s*\d+\s*,\s*\d+A\s*,\s*\d+D\s*\n")


class Format(Enum):
    TEXT = "text table"
    PARQUET = "Parquet table"
    XLSX = "Excel workbook"
    CAPTURE = "packet capture"
    FRAMES = "C37.118 frames"
    COMTRADE = "COMTRADE record"


class Scratch:
    """A temporary folder, made on first use and removed with this object."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._numbers = count()

    def new_path(self) -> Path:
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="truephase-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        return self._folder / str(next(self._numbers))


@dataclass(frozen=True, eq=False)
class InputFile:
    path: Path
    """As the user named it."""
    content: Path
    """Where its bytes are, decompressed."""
    format: Format
    scratch: Scratch

    def error(self, text: str, place: str = "") -> InputError:
        return InputError(f"{self.path}{', ' * bool(place)}{place}: {text}")

    @property
    def stem(self) -> str:
        """The name without its endings."""
        return re.sub(
            r"(?i)(\.(csv|tsv|txt|parquet|xlsx|cfg|cff|dat))?(\.gz)?$", "", self.path.name
        )


def open_input(path: FilePath) -> InputFile:
    """Recognise a file by its content."""
    path, scratch = Path(path), Scratch()
    try:
        if not path.is_file():
            near = suggestion(path.name, (entry.name for entry in path.parent.glob("*")))
            problem = "a folder. Name the files in it." if path.is_dir() else f"no such file.{near}"
            raise InputError(f"{path}: {problem} Check the name.")
        content = unpacked(path, scratch)
        head = _head(content)
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Check the file and its permissions."
        ) from error
    if not head.strip():
        raise InputError(f"{path}: the file is empty. Export it again.")
    return InputFile(path, content, _format_of(path, head), scratch)


def check_expansion(path: Path, size: int) -> None:
    """Refuse a file that unpacks to `size` bytes if that is past the limit."""
    if size > max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * path.stat().st_size):
        raise InputError(
            f"{path}: it unpacks to more than {MAX_EXPANSION} times its size, which real data "
            "does not. If you trust it, unpack it yourself and give the result."
        )


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def unpacked(path: Path, scratch: Scratch) -> Path:
    """Return where the file's bytes are: in place, or if it is gzipped, in `scratch`."""
    if not _head(path).startswith(b"\x1f\x8b\x08"):
        return path
    target = scratch.new_path()
    try:
        with gzip.open(path) as source, target.open("wb") as sink:
            while chunk := source.read(1 << 22):
                sink.write(chunk)
                check_expansion(path, sink.tell())
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged ({error}). Copy it again.") from error
    return target


def _format_of(path: Path, head: bytes) -> Format:
    if head.startswith(b"PAR1"):
        return Format.PARQUET
    if head.startswith(b"PK\x03\x04"):
        return Format.XLSX
    if head[:4] in _CAPTURE_MARKS or head[3::-1] in _CAPTURE_MARKS:
        return Format.CAPTURE
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old or locked Excel file. Save it as .xlsx or .csv.")
    text = decode(head[:4096])
    if _COMTRADE.match(text) or (path.suffix.lower() == ".dat" and companion(path, ".cfg")):
        return Format.COMTRADE
    binary = len(re.findall(r"[\x00-\x08\x0e-\x19\x1b-\x1f]", text)) > len(text) / 100
    if (binary or head[0] == 0xAA) and Splitter().feed(head):
        return Format.FRAMES
    if binary:
        raise InputError(
            f"{path}: not a table, a packet capture, C37.118 frames or a COMTRADE record. "
            "Export it as one of those."
        )
    return Format.TEXT


def companion(path: Path, suffix: str) -> Path | None:
    """Find the file beside `path` with another ending, in any letter case, perhaps gzipped."""
    stem = Path(path.name.lower().removesuffix(".gz")).stem
    wanted = (stem + suffix, stem + suffix + ".gz")
    return next((p for p in sorted(path.parent.iterdir()) if p.name.lower() in wanted), None)
