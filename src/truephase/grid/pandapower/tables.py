"""A pandapower network's tables, from its JSON file or from memory.

pandapower's own reader imports whatever classes a file names. Here only numbers and texts are read.
"""

import atexit
import json
import math
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from truephase.errors import FeederError


@dataclass(frozen=True)
class Row:
    path: Path
    table: str
    index: int
    cells: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    def error(self, text: str) -> FeederError:
        return FeederError(f"{self.path}, {self}: {text}")

    def has(self, key: str) -> bool:
        value = self.cells.get(key)
        return value is not None and value == value

    def number(self, key: str, default: float | None = None) -> float:
        value = self.cells[key] if self.has(key) else default
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise self.error(f"its {key} is {value!r}. Give it a number.")
        return float(value)

    def positive(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) <= 0:
            raise self.error(f"its {key} is {value:g}. Make it more than 0.")
        return value

    def text(self, key: str) -> str:
        return str(self.cells[key]) if self.has(key) else ""


def is_pandapower(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")


def read_tables(path: Path) -> tuple[dict[str, list[Row]], float]:
    """Return each table's rows, and the nominal frequency."""
    try:
        content = _unwrapped(json.loads(path.read_bytes()))
        frames = {
            name: _unwrapped(own)
            for name, own in content.items()
            if isinstance(own, dict) and own.get("_class") == "DataFrame"
        }
        tables = {
            name: [
                Row(path, name, int(index), dict(zip(own["columns"], cells, strict=True)))
                for index, cells in zip(own["index"], own["data"], strict=True)
                if isinstance(index, int)
            ]
            for name, own in frames.items()
            if "columns" in own
        }
        if not tables["bus"]:
            raise KeyError("bus")
        return tables, float(_unwrapped(content.get("f_hz", 50)))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise FeederError(
            f"{path}: not a pandapower network ({type(error).__name__}: {str(error)[:80]}). Save "
            "it with pandapower.to_json."
        ) from error


def _unwrapped(value: Any) -> Any:
    inner = value.get("_object", value) if isinstance(value, dict) else value
    return json.loads(inner) if isinstance(inner, str) else inner


def saved(net: Any) -> Path:
    """Write a network in memory to a file that lasts as long as this process.

    A model is loaded again whenever a switch moves, and its user may change the original meanwhile.
    """
    content: dict[str, Any] = {"f_hz": float(net.get("f_hz", 50))}
    for name, own in net.items():
        if hasattr(own, "columns") and (name == "res_gen" or not name.startswith(("res_", "_"))):
            text = own.to_json(orient="split", double_precision=15, default_handler=str)
            content[name] = {"_class": "DataFrame", "_object": text}
    folder = Path(tempfile.mkdtemp(prefix="truephase-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / "net.json").write_text(json.dumps(content), encoding="utf-8")
    return folder / "net.json"
