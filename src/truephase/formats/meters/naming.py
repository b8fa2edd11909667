"""Match meters' names to a feeder's loads and generators."""

from collections.abc import Iterable, Sequence

import numpy as np

from truephase.arrays import Ints
from truephase.errors import InputError, listed, suggestion
from truephase.formats.notes import Notes
from truephase.grid.network import Network
from truephase.measurements.spec import MeterSpec
from truephase.text import toml_string

_CLASSES = ("load.", "generator.", "pvsystem.", "storage.")


class MeterNames:
    """A meter is known by the site file's `names`, or by being called as its element is."""

    def __init__(self, spec: MeterSpec, network: Network | None) -> None:
        self._devices = network.devices if network else ()
        self._known, names = network.device_index if network else {}, spec.names
        self._mapped = {name.strip().casefold(): element.lower() for name, element in names.items()}
        # A spreadsheet may have dropped an ID's leading zeros.
        unpadded = {name.lstrip("0"): element for name, element in self._mapped.items()}
        self._unpadded = unpadded if len(unpadded) == len(self._mapped) else {}

    def device(self, meter: str) -> int:
        """Return its index among the feeder's devices, or -1."""
        name, known = meter.casefold(), self._known
        name = self._mapped.get(name) or self._unpadded.get(name.lstrip("0")) or name
        found = [
            known[candidate]
            for candidate in (name, *(c + name for c in _CLASSES))
            if candidate in known
        ]
        return found[0] if len(found) == 1 else -1

    def is_known(self, meter: str) -> bool:
        return self.device(meter) >= 0 or meter.casefold().startswith(_CLASSES)

    def is_of_a_meter(self, header: str) -> bool:
        """Tell whether a header begins with a known meter's name."""
        return self.is_known(header) or self.is_known(header.partition(" ")[0])

    def chosen(self, names: Iterable[str], otherwise: str) -> str:
        """Return the first that is known of a meter's several names."""
        return next(filter(self.is_known, names), otherwise)

    def devices(self, meters: Sequence[str], source: str, notes: Notes) -> Ints:
        """Return each meter's device, or -1, and name those that have none."""
        found = {meter: self.device(meter) for meter in dict.fromkeys(meters)}
        unknown = [meter for meter, device in found.items() if device < 0 and meter]
        for meter in filter(self.is_known, unknown):
            near = suggestion(meter, (device.name for device in self._devices))
            raise InputError(
                f"{source}: the feeder has no {meter!r}.{near} Correct the name, or remove its "
                "rows."
            )
        example = f'{toml_string(unknown[0][:60])} = "Load.name"' if unknown else ""
        advice = f"Map them to loads in the site file's [meters.names], as {example}."
        if unknown and max(found.values()) < 0:
            raise InputError(
                f"{source}: none of its meters ({listed(unknown, 4)}) is an element of the feeder. "
                f"{advice}"
            )
        if unknown:
            notes.warn(f"Unknown meters were left out: {listed(unknown)}. {advice}")
        return np.array([found[meter] for meter in meters], int)
