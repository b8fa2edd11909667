"""Decompress files and zip archives into a temporary folder, within a limit."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

from truephase.errors import InputError

MAX_EXPANSION = 200
"""A compressed file may grow this many times, or to `ALWAYS_ALLOWED_BYTES`."""
ALWAYS_ALLOWED_BYTES = 128 << 20
MAX_MEMBERS = 20_000
_HEAD_BYTES = 1 << 17
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[Path], Any]]] = {
    rb"\x1f\x8b\x08": ("gzip", gzip.open),
    rb"BZh\d1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)


class Scratch:
    """A temporary folder, made on first use and removed with this object."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._numbers = count()
        self.unpacked_bytes = 0

    def new_path(self) -> Path:
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="truephase-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        return self._folder / str(next(self._numbers))


def check_expansion(path: Path, size: int) -> None:
    """Refuse a file that unpacks to `size` bytes if that is past the limit.

    A member of an archive is measured against the archive.
    """
    packed = next(place for place in (path, *path.parents) if place.exists())
    if size > max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * packed.stat().st_size):
        raise InputError(
            f"{packed}: it unpacks to more than {MAX_EXPANSION} times its size, which real data "
            "does not. If you trust it, unpack it yourself and give the result."
        )


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def unpacked(place: Path, scratch: Scratch, name: Path) -> Path:
    """Return where the bytes of the file `name` are: at `place`, or if compressed, in `scratch`."""
    head = head_of(place)
    for mark, (kind, opener) in _COMPRESSIONS.items():
        if re.match(mark, head):
            try:
                with opener(place) as source:
                    return _copied(source, scratch.new_path(), scratch, name)
            except _DAMAGE as error:
                raise InputError(
                    f"{name}: the {kind} data is damaged ({error}). Copy it again."
                ) from error
    return place


def _copied(source: Any, target: Path, scratch: Scratch, name: Path) -> Path:
    with target.open("wb") as sink:
        while chunk := source.read(1 << 22):
            scratch.unpacked_bytes += sink.write(chunk)
            check_expansion(name, scratch.unpacked_bytes)
    return target


def is_archive(path: Path) -> bool:
    """Tell a zip archive from an Excel workbook, which is one too."""
    if not head_of(path).startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return not any(name.startswith("xl/") for name in archive.namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return path.suffix.lower() != ".xlsx"


def archive_members(path: Path, scratch: Scratch) -> list[tuple[Path, Path]]:
    """Unpack a zip archive; return each file's name within it, and where it now lies."""
    folder, members = scratch.new_path(), {}
    try:
        with zipfile.ZipFile(path) as archive:
            if len(entries := archive.infolist()) > MAX_MEMBERS:
                raise InputError(f"{path}: more than {MAX_MEMBERS:,} files in it. Split it.")
            for entry in sorted(entries, key=lambda member: member.filename):
                # No name may lead out of the folder. Hidden files are an archiver's own.
                parts = [p for p in re.split(r"[/\\:]", entry.filename) if p.strip(". ")]
                if entry.is_dir() or not parts or parts[-1][0] == "." or parts[0] == "__MACOSX":
                    continue
                if (name := Path(*parts)) in members:
                    raise InputError(
                        f"{path}: it holds {name} twice. Unpack it, and name the files."
                    )
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with archive.open(entry) as source:
                    members[name] = _copied(source, folder / name, scratch, path)
    except (*_DAMAGE, zipfile.BadZipFile, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path}: the zip archive is damaged or locked ({str(error)[:100]}). Copy it again, or "
            "unpack it yourself."
        ) from error
    return list(members.items())
