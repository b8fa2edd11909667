"""A recording's mapping for a site file: as text to paste, or written into the file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from truephase.errors import listed
from truephase.formats.staging import staged_file
from truephase.formats.tables.names import squeezed, word_runs
from truephase.text import decode, toml_string

_GUESSED = "phases guessed from the values and their order; check them"


@dataclass(frozen=True)
class StationMapping:
    """The keys of a `[[pmu]]` table that find one station's channels."""

    station: str
    channels: dict[str, str | tuple[str, str]]
    not_mapped: tuple[str, ...]
    guessed: bool
    id_code: int | None
    address: str | None

    def lines(self) -> list[str]:
        def spelled(name: str | tuple[str, str]) -> str:
            return (
                toml_string(name)
                if isinstance(name, str)
                else f"[{', '.join(map(toml_string, name))}]"
            )

        pairs = ", ".join(f"{label} = {spelled(name)}" for label, name in self.channels.items())
        if self.id_code is None:
            lines = [f"station = {toml_string(self.station)}"] * bool(self.station)
        else:
            lines = [f"id_code = {self.id_code}"]
            lines += [f"address = {toml_string(self.address or '')}"] * bool(self.address)
        lines.append(f"channels = {{ {pairs} }}" + f"  # {_GUESSED}" * self.guessed)
        others = ", ".join(map(toml_string, self.not_mapped))
        return lines + [f"# not mapped: {others}"] * bool(others)

    def is_called(self, entry: Any) -> bool:
        """Tell whether a `[[pmu]]` table means this station, as `P800` means `UTIL_P800`."""
        if "id_code" in entry and self.id_code is not None:
            return bool(entry["id_code"] == self.id_code)
        return squeezed(str(entry.get("station", entry.get("name", "")))) in word_runs(self.station)


def mapping_text(stations: Sequence[StationMapping]) -> str:
    tables = (
        [
            "[[pmu]]",
            f"name = {toml_string(station.station or 'PMU')}",
            'bus = ""  # fill in',
            *station.lines(),
        ]
        for station in stations
    )
    return "\n".join(line for table in tables for line in (*table, ""))


def write_mapping(path: Path, stations: Sequence[StationMapping], inputs: list[Path]) -> list[str]:
    """Give each of a site file's PMUs its station's keys, where it has none of its own.

    A station that is no PMU yet is added, unless the site has a feeder, which would need its bus.
    Returns what could not be done.
    """
    import tomlkit

    document = tomlkit.parse(decode(path.read_bytes()) if path.exists() else "")
    entries, added, left, used = document.get("pmu", []), [], [], set[int]()
    for station in stations:
        matching = [
            k for k, entry in enumerate(entries) if station.is_called(entry) and k not in used
        ]
        if len(matching) == 1:
            used.add(matching[0])
            for key, value in tomlkit.parse("\n".join(station.lines()) + "\n").items():
                if key not in entries[matching[0]]:
                    entries[matching[0]][key] = value
        elif "feeder" in document or "VA" not in station.channels:
            left.append(station.station)
        else:
            added += [
                "",
                "[[pmu]]",
                f"name = {toml_string(station.station or 'PMU')}",
                *station.lines(),
            ]
    if used or added:
        with staged_file(path, inputs) as stage:
            text = "\n".join([tomlkit.dumps(document).rstrip("\n"), *added, ""])
            stage.write_text(text.lstrip("\n"), encoding="utf-8", newline="")
    return [
        f"Not written to {path}: {listed(left)}. Give each a [[pmu]] table there with its name as "
        "'station', or paste its mapping."
    ] * bool(left)
