"""A site: a feeder, its PMUs and their accuracies."""

import logging
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from truephase.arrays import microseconds
from truephase.errors import FeederError, SiteError, suggestion
from truephase.grid.network import Network
from truephase.grid.opendss import load_feeder
from truephase.grid.pandapower.tables import saved
from truephase.grid.solving import BUNDLED
from truephase.measurements.channels import Channels, place_channels, unplaced_channels
from truephase.measurements.spec import (
    LABELS,
    MAX_PMUS,
    Accuracy,
    MeterSpec,
    PmuSpec,
    RecordingSpec,
    SiteSpec,
)
from truephase.text import code_page_warning, decode

MAX_SITE_BYTES = 64 << 20
DEFAULT_FREQUENCY_HZ = 60.0
_SECTIONS: dict[str, type[BaseModel]] = {
    "accuracy": Accuracy,
    "meters": MeterSpec,
    "recording": RecordingSpec,
    "pmu": PmuSpec,
}


@dataclass(frozen=True, eq=False, init=False)
class Site:
    """A checked site file with its feeder, if it has one, loaded. Make one with `load_site`."""

    path: Path
    spec: SiteSpec
    model: Network | None
    is_file: bool
    """False if it was made from a mapping or a recording, when `path` only names it."""

    def __init__(
        self,
        path: Path,
        spec: SiteSpec,
        model: Network | None = None,
        is_file: bool = True,
        *,
        network: Network | None = None,
    ) -> None:
        """`network` is another name for `model`."""
        model = model if network is None else network
        vars(self).update(path=path, spec=spec, model=model, is_file=is_file)

    @cached_property
    def channels(self) -> Channels:
        pmus = self.spec.pmu
        return unplaced_channels(pmus) if self.model is None else place_channels(self.model, pmus)

    @property
    def has_model(self) -> bool:
        return self.model is not None

    @property
    def network(self) -> Network:
        """The feeder's model.

        Raises:
            SiteError: the site has none.
        """
        if self.model is None:
            raise SiteError(self.path, ["feeder: missing, and this needs a model. Add this key."])
        return self.model

    @property
    def frequency_hz(self) -> float:
        """The nominal frequency: as stated, or else the model's, or else 60 Hz."""
        modelled = self.model.frequency_hz if self.model else DEFAULT_FREQUENCY_HZ
        return self.spec.frequency_hz or modelled

    @property
    def pmu_names(self) -> tuple[str, ...]:
        return self.channels.pmu_names

    @property
    def channel_names(self) -> tuple[str, ...]:
        """The columns of `Frames.phasors`, such as `P800.VA`."""
        return self.channels.names

    def microseconds(self, angle_rad: Any) -> Any:
        """Return the clock offset that turns this feeder's phasors by `angle_rad`."""
        return microseconds(angle_rad, self.frequency_hz)

    def switched(self, switches: Mapping[str, bool], tapped: Collection[str] = ()) -> "Site":
        """Return this site with branches closed (True) or opened (False), and more taps free."""
        script, frequency_hz = self.network.script, self.network.frequency_hz
        model = load_feeder(script, switches=switches, frequency_hz=frequency_hz, tapped=tapped)
        return replace(self, model=model)

    def at_frequency(self, frequency_hz: float) -> "Site":
        """Return this site with that nominal frequency, and so its model if that states none."""
        model = self.model
        if model and not model.states_frequency and model.frequency_hz != frequency_hz:
            model = load_feeder(model.script, frequency_hz=frequency_hz)
        spec = self.spec.model_copy(update={"frequency_hz": frequency_hz})
        return replace(self, spec=spec, model=model)


SiteLike = Site | str | PathLike[str]


def load_site(site: SiteLike | Mapping[str, Any]) -> Site:
    """Read and check a site file, or a mapping with the same keys, and load its feeder.

    Args:
        site: a TOML file, a mapping, or a `Site`, which is returned as it is. A mapping's `feeder`
            may be a pandapower net.

    Raises:
        SiteError: with every problem found, and near matches for misspelt names.

    Example:
        >>> truephase.load_site("site.toml").pmu_names[:3]
        ('P800', 'P816', 'P820')
    """
    if isinstance(site, Site):
        return site
    path = Path("site.toml") if isinstance(site, Mapping) else Path(site)
    if isinstance(site, Mapping):
        content = dict(site)
        if isinstance(content.get("feeder"), Mapping):
            content["feeder"] = str(saved(content["feeder"]))
        return replace(checked_site(path, content), is_file=False)
    return checked_site(path, read_toml(path))


def table_settings(site: SiteLike) -> dict[str, Any] | None:
    """Return a site file's keys if it has no PMUs and no feeder. A recording's PMUs then serve."""
    content = {} if isinstance(site, Site | Mapping) else read_toml(Path(site))
    return content if content and not content.keys() & {"pmu", "feeder"} else None


def settings_of(path: Path, keys: dict[str, Any]) -> SiteSpec:
    """Check the keys of a site file that has no PMUs."""
    return checked_site(path, keys | {"pmu": [{"name": "any"}]}).spec


def site_of_pmus(name: str, pmus: Sequence[PmuSpec], frequency_hz: float | None = None) -> Site:
    """Return a site with no file and no model. A monitor's has no PMUs until it hears one."""
    spec = SiteSpec.model_construct(pmu=tuple(pmus), frequency_hz=frequency_hz)
    return Site(Path(name), spec, is_file=False)


def is_site_file(path: Path) -> bool:
    """Tell a site file, even a faulty one, from a recording."""
    if path.suffix.lower() == ".toml":
        return True
    try:
        with path.open("rb") as file:
            head = file.read(1 << 16).replace(b"\0", b"")
    except OSError:
        return False
    return re.search(rb"(?m)^\W*(\[\[\s*pmu\s*]]|feeder\s*=)", head) is not None


def checked_site(path: Path, content: dict[str, Any]) -> Site:
    """Make a site of what the file `path` holds, or would."""
    problems: list[str] = []
    spec = None
    try:
        spec = SiteSpec.model_validate(content)
    except ValidationError as error:
        found = error.errors()
        # A list whose entries are all wrong is also reported as too short.
        real = [
            e
            for e in found
            if (e["type"], e["loc"]) != ("too_short", ("pmu",)) or not content["pmu"]
        ]
        problems += [_explain(e, content) for e in real]
    network = None
    if isinstance(feeder := content.get("feeder"), str) and feeder:
        script = feeder if feeder.lower() in BUNDLED else path.parent / feeder.replace("\\", "/")
        try:
            network = load_feeder(script, frequency_hz=spec.frequency_hz if spec else None)
        except FeederError as error:
            problems.append(f"feeder: {error}")
    problems += _pmu_problems(content.get("pmu"), network, has_feeder=bool(feeder))
    if spec is not None and network is not None:
        problems += [
            f"meters.names: the feeder has no load or generator {element!r}."
            + suggestion(element, (device.name for device in network.devices))
            for element in spec.meters.names.values()
            if element.lower() not in network.device_index
        ]
    if problems or spec is None:
        raise SiteError(path, problems)
    return Site(path, spec, network)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_SITE_BYTES:
            raise SiteError(path, ["too large. Is this the right file?"])
        text = decode(data := path.read_bytes())
        if warning := code_page_warning(path, data):
            logging.getLogger("truephase").warning("%s", warning)
        return tomllib.loads("\n".join(text.replace("\xa0", " ").rstrip("\x1a").splitlines()))
    except OSError as error:
        raise SiteError(path, [f"{error.strerror}. Check the file's name."]) from error
    except (ValueError, RecursionError) as error:
        remedy = 'Put text in straight quotes ("800"), and write paths with "/".'
        raise SiteError(path, [f"not valid TOML: {error}. {remedy}"]) from error


def _explain(error: Mapping[str, Any], content: dict[str, Any]) -> str:
    keys = [key for key in error["loc"] if key != "[key]"]
    place = ".".join(map(str, keys))
    if keys[0] == "pmu" and len(keys) > 1 and isinstance(keys[1], int):
        place = ", ".join([_pmu_place(keys[1], content["pmu"][keys[1]]), *map(str, keys[2:4])])
    if error["type"] == "extra_forbidden":
        known = _SECTIONS.get(keys[0], SiteSpec) if len(keys) > 1 else SiteSpec
        near = suggestion(str(keys[-1]), known.model_fields)
        return f"{place}: unknown key.{near or ' Use one of: ' + ', '.join(known.model_fields)}"
    if error["type"] == "missing":
        return f"{place}: missing. Add {'a [[pmu]] table' if place == 'pmu' else 'this key'}."
    if isinstance(error["input"], str) and not error["input"].strip():
        return f"{place}: empty. Fill it in."
    if place == "format":
        return "format: this file is from a later truephase. Upgrade truephase."
    hint = " Write 1% as 0.01." if keys[0] == "accuracy" else ""
    return f"{place}: {error['msg']} (found {repr(error['input'])[:60]}).{hint}"


def _pmu_place(index: int, entry: object) -> str:
    name = entry.get("name") if isinstance(entry, dict) else None
    return f"pmu {index + 1}" + (f" ({name})" if name else "")


def _pmu_problems(entries: object, network: Network | None, *, has_feeder: bool) -> Iterator[str]:
    if not isinstance(entries, list | tuple) or not 0 < len(entries) <= MAX_PMUS:
        return
    tables = [(k, entry) for k, entry in enumerate(entries) if isinstance(entry, dict)]
    seen = set()
    for index, entry in tables:
        place, name = _pmu_place(index, entry), str(entry.get("name", index)).strip().lower()
        if name in seen:
            yield f"{place}: another PMU has this name. Give each its own."
        seen.add(name)
        mapped = entry.get("channels")
        if (
            not has_feeder
            and isinstance(mapped, dict)
            and mapped
            and not mapped.keys() & LABELS[:3]
        ):
            yield f"{place}, channels: no voltage, which is needed without a feeder. Add VA."
        if network is not None and entry.get("bus") is None:
            yield f"{place}, bus: missing. Add this key, or remove 'feeder'."
        elif network is not None:
            yield from (f"{place}, {text}" for text in _placement_problems(entry, network))


def _placement_problems(entry: dict[str, Any], network: Network) -> Iterator[str]:
    bus = str(entry["bus"]).strip().lower()
    numbers = given if isinstance(given := entry.get("nodes"), list | tuple) else (1, 2, 3)
    nodes = [network.node_index.get(f"{bus}.{number}") for number in (*numbers, 0, 0, 0)[:3]]
    present = [node for node in nodes if node is not None]
    absent = [n for n, node in zip(numbers, nodes, strict=False) if n and node is None]
    if bus in network.node_bus and (not present or (absent and tuple(numbers) != (1, 2, 3))):
        bus_nodes = [
            n.rpartition(".")[2] for n in network.node_names if n.rpartition(".")[0] == bus
        ]
        yield (
            f"nodes: bus {bus!r} has the nodes {', '.join(bus_nodes)}. List those of phases A, "
            "B and C."
        )
    elif not present:
        yield f"bus: the feeder has no bus {bus!r}.{suggestion(bus, set(network.node_bus))}"
    elif entry.get("voltage") == "line-to-line" and len(present) < 2:
        yield f"voltage: bus {bus!r} has one phase, so no line-to-line voltage. Remove the key."
    if isinstance(mapped := entry.get("channels"), dict) and present:
        for label in mapped:
            if label in LABELS and nodes[LABELS.index(label) % 3] is None:
                yield f"channels: bus {bus!r} has no phase {label[1]}. Remove {label}."
    if (element := entry.get("element")) is None:
        return
    near_branches = np.unique(network.conductor_branch[np.isin(network.conductor_node, present)])
    at_bus = [network.branches[k].name for k in near_branches if network.branches[k].is_series]
    choices = f" At that bus are: {', '.join(at_bus)}." if at_bus else ""
    index = network.branch_index.get(str(element).strip().lower())
    if index is None or network.branches[index].kind == "vsource":
        near = suggestion(str(element), (b.name for b in network.branches if b.is_series))
        yield f"element: the feeder has no line or transformer {element!r}.{near}{choices}"
    elif present and index not in near_branches:
        yield f"element: {element} does not touch bus {bus!r}.{choices}"
