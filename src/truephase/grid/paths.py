"""Find and read the files that a script names, as they would be found on Windows."""

import re
from pathlib import Path

from truephase.errors import FeederError
from truephase.text import decode

MAX_SCRIPT_BYTES = 256 << 20


def find_file(folder: Path, name: str) -> Path | None:
    """Find `name` by Windows rules. Another machine's absolute path is matched by its tail."""
    parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]
    try:
        if name.startswith("/") and (found := _walk(Path("/"), parts)):
            return found
        if Path(name).is_absolute() and Path(name).exists():
            return Path(name)
        foreign = re.match(r"[A-Za-z]:|[\\/]", name)
        for start in range(len(parts) if foreign else 1):
            if found := _walk(folder, parts[start:]):
                return found
    except OSError:
        pass
    return None


def _walk(folder: Path, parts: list[str]) -> Path | None:
    for part in parts:
        if (folder / part).exists():
            folder /= part
            continue
        entries = sorted(folder.iterdir()) if folder.is_dir() else []
        match = next((entry for entry in entries if entry.name.lower() == part.lower()), None)
        if match is None:
            return None
        folder = match
    return folder


def read_text(path: Path) -> str:
    try:
        if not path.is_file() or path.stat().st_size > MAX_SCRIPT_BYTES:
            raise FeederError(
                f"{path}: not a file of at most {MAX_SCRIPT_BYTES >> 20} MiB. Check the name."
            )
        return decode(path.read_bytes())
    except OSError as error:
        raise FeederError(f"{path}: {error.strerror}. Check the name and permissions.") from error
