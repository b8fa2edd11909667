"""Open an input file, whatever its name says, and tell what it holds."""

import re
from dataclasses import dataclass
from enum import Enum
from os import PathLike
from pathlib import Path

from truephase.errors import InputError, suggestion
from truephase.formats.c37.framing import Splitter
from truephase.formats.foreign import foreign_file, foreign_protocol
from truephase.formats.unpacking import Scratch, archive_members, head_of, is_archive, unpacked
from truephase.text import code_page_warning, decode

FilePath = str | PathLike[str]

_CAPTURE_MARKS = (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d", b"\xa1\xb2\xcd\x34", b"\n\r\r\n")
_COMTRADE = re.compile(r"(?i)--- file type: cfg|[^\n]*\n\s*\d+\s*,\s*\d+A\s*,\s*\d+D\s*\n")
_NEM = re.compile(r'\s*"?(100"?,"?NEM1[23]|200"?,(.*,){6}"?[kKmM]?[WwVv]\w*"?,.*\s+"?300"?,)')


class Format(Enum):
    TEXT = "text table"
    PARQUET = "Parquet table"
    XLSX = "Excel workbook"
    CAPTURE = "packet capture"
    FRAMES = "C37.118 frames"
    COMTRADE = "COMTRADE record"
    NEM12 = "NEM12 meter file"
    XML = "XML document"


TABLES = (Format.TEXT, Format.PARQUET, Format.XLSX)


@dataclass(frozen=True, eq=False)
class InputFile:
    path: Path
    """As the user named it; for a member of an archive, the archive's path and its own."""
    place: Path
    """Where it lies among its companions, perhaps compressed."""
    content: Path
    """Where its bytes are, decompressed."""
    format: Format
    scratch: Scratch
    is_sheet: bool = False
    """Whether it is one of a workbook's several, whose name then ends `path`."""

    def error(self, text: str, place: str = "") -> InputError:
        return InputError(f"{self.path}{', ' * bool(place)}{place}: {text}")

    @property
    def stem(self) -> str:
        """The name without its endings."""
        return re.sub(
            r"(?i)(\.(csv|tsv|txt|parquet|xlsx|xml|cfg|cff|dat))?(\.(gz|bz2|xz))?$",
            "",
            self.path.name,
        )


def open_inputs(path: FilePath, warnings: list[str]) -> list[InputFile]:
    """Recognise a file, or each member of a zip archive, by its content.

    Members of no known kind, and guessed code pages, are named in `warnings`.
    """
    path, scratch = Path(path), Scratch()
    try:
        if not path.is_file():
            near = suggestion(path.name, (entry.name for entry in path.parent.glob("*")))
            problem = "a folder. Name the files in it." if path.is_dir() else f"no such file.{near}"
            raise InputError(f"{path}: {problem} Check the name.")
        if not is_archive(path):
            return [_opened(path, path, scratch, warnings)]
        files, problems = [], []
        for name, place in archive_members(path, scratch):
            try:
                files.append(_opened(path / name, place, scratch, warnings))
            except InputError as error:
                problems.append(error)
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Check the file and its permissions."
        ) from error
    if not files:
        raise problems[0] if problems else InputError(f"{path}: no files in it. Export it again.")
    warnings += [f"A file was left out: {error}" for error in problems]
    return files


def open_input(path: FilePath) -> InputFile:
    """Open what must be one file."""
    first, *others = open_inputs(path, [])
    if others:
        raise InputError(f"{path}: an archive of several files. Unpack it, and name one.")
    return first


def _opened(path: Path, place: Path, scratch: Scratch, warnings: list[str]) -> InputFile:
    content = unpacked(place, scratch, path)
    head = head_of(content)
    if not head.strip():
        raise InputError(f"{path}: the file is empty. Export it again.")
    kind, whole_lines = _format_of(path, place, head), head.rpartition(b"\n")[0]
    if kind is Format.TEXT and (warning := code_page_warning(path, whole_lines)):
        warnings.append(warning)
    return InputFile(path, place, content, kind, scratch)


def _format_of(path: Path, place: Path, head: bytes) -> Format:
    if head.startswith(b"PAR1"):
        return Format.PARQUET
    if head.startswith(b"PK\x03\x04"):
        return Format.XLSX
    if head[:4] in _CAPTURE_MARKS or head[3::-1] in _CAPTURE_MARKS:
        return Format.CAPTURE
    if refusal := foreign_file(head):
        raise InputError(f"{path}: {refusal}")
    text = decode(head[:4096])
    if _COMTRADE.match(text) or (place.suffix.lower() == ".dat" and companion(place, ".cfg")):
        return Format.COMTRADE
    binary = len(re.findall(r"[\x00-\x08\x0e-\x19\x1b-\x1f]", text)) > len(text) / 100
    if (binary or head[0] == 0xAA) and Splitter().feed(head):
        return Format.FRAMES
    if binary:
        unknown = (
            "not a table, a packet capture, C37.118 frames or a COMTRADE record. Export it as one "
            "of those."
        )
        raise InputError(f"{path}: {foreign_protocol(head) or unknown}")
    if re.match(r"\s*<(\?xml|!DOCTYPE|(\w+:)?(feed|entry)\b)", text):
        return Format.XML
    return Format.NEM12 if _NEM.match(text[:400]) else Format.TEXT


def companion(path: Path, suffix: str) -> Path | None:
    """Find the file beside `path` with another ending, in any letter case, perhaps gzipped."""
    stem = Path(path.name.lower().removesuffix(".gz")).stem
    wanted = (stem + suffix, stem + suffix + ".gz")
    return next((p for p in sorted(path.parent.iterdir()) if p.name.lower() in wanted), None)
