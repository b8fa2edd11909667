"""Make one power of each meter's registers: import less export, over all tariffs."""

from collections import defaultdict
from itertools import combinations

import numpy as np

from truephase.arrays import Bools, Floats, Ints
from truephase.errors import InputError, listed
from truephase.formats.meters.registers import Register, Rows, Sense
from truephase.formats.notes import Notes
from truephase.formats.tables.names import words
from truephase.text import toml_string


def register_signs(
    registers: list[Register],
    rows: Rows,
    cumulative: Bools,
    is_load: Bools,
    source: str,
    notes: Notes,
) -> Floats:
    """Return what each register adds to its device's power in its own sense: 1, -1 or 0.

    `rows` are by register and time. A register gets 0 if others say the same better.

    Raises:
        InputError: two registers of a meter overlap, and their labels do not say how to add them.
    """
    bounds = np.searchsorted(rows.register, np.arange(len(registers) + 1))
    groups: dict[tuple[str, int, bool], list[int]] = defaultdict(list)
    for index in np.flatnonzero(np.diff(bounds)).tolist():
        register = registers[index]
        if register.sense.flow != "ignore":
            groups[register.meter, register.phase, register.unit.reactive].append(index)

    def times(index: int) -> Ints:
        return rows.time_ns[bounds[index] : bounds[index + 1]]

    signs, spare, netted = np.zeros(len(registers)), dict[str, None](), dict[str, None]()
    is_extreme = [register.sense.share == "extreme" for register in registers]
    have_means = {
        (key[0], key[2]) for key, own in groups.items() if not all(is_extreme[k] for k in own)
    }
    lowest = np.minimum.reduceat(np.append(rows.values, 0), bounds[:-1])
    for (meter, _, reactive), members in groups.items():
        used = [k for k in members if not (is_extreme[k] and (meter, reactive) in have_means)]
        used = _best(registers, used, cumulative, lowest) if len(used) > 1 else used
        if any(is_extreme[k] for k in used):
            notes.warn(
                f"{registers[used[0]].label!r} seems to be a peak, and not a mean. It was used for "
                "want of any other reading. Export the energies."
            )
        spare |= {registers[k].label: None for k in members if k not in used}
        for pair in combinations(used, 2):
            first, second = (registers[k] for k in pair)
            if not _add_up(first, second) and np.isin(times(pair[0]), times(pair[1])).sum() > 1:
                example = f'{toml_string(first.label)} = "import", {toml_string(second.label)}'
                raise InputError(
                    f"{source}: both {first.label!r} and {second.label!r} could be the readings of "
                    f"{first.meter!r}. Say what each is in the site file's [meters], as registers "
                    f'= {{ {example} = "export" }}; "net" and "ignore" will do too.'
                )
        flows = [registers[k].sense.flow for k in used]
        # A generator's lone register is what it delivers, whatever it is called.
        drawn = 1 if is_load[members[0]] or not {"export", "net"} & set(flows) else -1
        for index, flow in zip(used, flows, strict=True):
            signs[index] = drawn
            if flow == "export":  # Some utilities write it with its minus sign already.
                values = rows.values[bounds[index] : bounds[index + 1]]
                signs[index] *= 1 if values.max() <= 0 and values.min() < 0 else -1
                netted[registers[index].label] = None
    decided: dict[tuple[str, Sense], None] = {}
    for index in np.flatnonzero(np.diff(bounds) * is_load).tolist():
        register = registers[index]
        kind = (
            "running total" if cumulative[index] else "energy" if register.unit.energy else "power"
        )
        way = "sent to the feeder" if register.sense.flow == "export" else "drawn"
        reading = f"{register.label!r}: {kind}, {way if signs[index] else 'not used'}"
        decided[reading, register.sense] = None
    for reading, sense in decided:
        evidence = "its label" if sense != Sense() else "no label says otherwise"
        notes.decide(source, "Register", reading, evidence, "registers")
    if spare:
        notes.warn(f"Registers that others make needless were not used: {listed(list(spare))}.")
    if netted:
        notes.warn(
            f"These registers were taken as power sent to the feeder: {listed(list(netted))}."
        )
    return signs


def _best(
    registers: list[Register], members: list[int], cumulative: Bools, lowest: Floats
) -> list[int]:
    """Prefer a net figure; then, for each way, energies by interval, and a total to its parts.

    A net figure that is never negative, beside a net export, is only one of the two ways.
    """
    nets = [k for k in members if registers[k].sense.flow == "net"]
    is_one_way = any("net" in words(registers[k].label) for k in members if k not in nets)
    members = nets if nets and not (is_one_way and (lowest[nets] >= 0).all()) else members

    def rank(index: int) -> tuple[bool, bool, bool]:
        register = registers[index]
        return not register.unit.energy, bool(cumulative[index]), register.sense.share != "total"

    ways = [[k for k in members if (registers[k].sense.flow == "export") == out] for out in (0, 1)]
    return [k for way in ways for k in way if rank(k) == min(map(rank, way))]


def _add_up(first: Register, second: Register) -> bool:
    opposed = (first.sense.flow == "export") != (second.sense.flow == "export")
    return opposed or first.sense.share == second.sense.share == "part"
