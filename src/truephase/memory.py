"""Tables in memory. Each is written to a temporary Parquet file, and read as any file is."""

import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, Self, TypeAlias, overload, runtime_checkable

from truephase.errors import InputError


@runtime_checkable
class ArrowStream(Protocol):
    """A pandas or Polars DataFrame, an Arrow table, or anything else with this interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source: TypeAlias = str | PathLike[str] | ArrowStream
Sources: TypeAlias = Source | Sequence[Source] | Mapping[str, ArrowStream]
"""A mapping gives each table a name, which serves as a file's name does."""


class Spool:
    """Holds the temporary files of one call. Errors name the tables, and not those files."""

    def __init__(self) -> None:
        self._folder: Path | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
            if type(error) is InputError:
                error.args = (self.plain(str(error)),)

    @property
    def folder(self) -> Path:
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix="truephase-"))
        return self._folder

    def plain(self, text: str) -> str:
        """Take the temporary folder out of a text, or out of JSON."""
        if self._folder is None:
            return text
        prefix = f"{self._folder}{os.sep}"
        return text.replace(prefix, "").replace(prefix.replace("\\", "\\\\"), "")

    @overload
    def path(self, source: Source, name: str) -> str | PathLike[str]: ...
    @overload
    def path(self, source: None, name: str) -> None: ...
    def path(self, source: Source | None, name: str) -> str | PathLike[str] | None:
        if source is None or isinstance(source, str | PathLike):
            return source
        import pyarrow.parquet as pq

        target = self.folder / re.sub(r"[/\\:\0]|^\.", "_", name)
        pq.write_table(_as_arrow(source, name), target)
        return target

    def paths(self, sources: Sources) -> list[str | PathLike[str]]:
        if isinstance(sources, Mapping):
            return [self.path(table, str(name)) for name, table in sources.items()]
        if isinstance(sources, Sequence) and not isinstance(sources, str):
            return [self.path(own, f"table{k + 1}") for k, own in enumerate(sources)]
        return [self.path(sources, "recording")]


def _as_arrow(table: Any, name: str) -> Any:
    import pyarrow as pa

    try:
        if type(table).__module__.partition(".")[0] == "pandas":
            return _from_pandas(table)
        if isinstance(table, ArrowStream):
            return pa.table(table)
    except (pa.ArrowException, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{name}: the table cannot be read ({str(error)[:200]}). Give a DataFrame whose "
            "columns each have a name of their own."
        ) from error
    raise InputError(f"{name}: the type {type(table).__name__} is no table. Give a DataFrame.")


def _from_pandas(frame: Any) -> Any:
    """An index is a column if it has a name or holds times. Levels of a header are joined."""
    import pyarrow as pa

    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    named = [(own.name or "time", own) for own in levels if own.name or own.dtype.kind in "MO"]
    columns = [own for own in named if own[0] not in frame.columns] + list(frame.items())
    names, arrays = [], []
    for label, values in columns:
        parts = label if isinstance(label, tuple) else [label]
        names.append(".".join(filter(None, map(str, parts))))
        try:
            arrays.append(pa.array(values, from_pandas=True))
        except (pa.ArrowInvalid, pa.ArrowTypeError):  # Words among numbers, as in a spreadsheet.
            arrays.append(pa.array(values.astype(str).tolist(), pa.string(), from_pandas=True))
    if len(set(names)) < len(names):
        raise ValueError("two columns have one name")
    return pa.table(arrays, names)
