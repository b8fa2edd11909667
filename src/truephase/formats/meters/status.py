"""The status table: `time, element, value` for taps, capacitor steps and switches."""

import re

import numpy as np

from truephase.errors import suggestion
from truephase.formats.files import FilePath, open_input
from truephase.formats.notes import Notes
from truephase.formats.tables.dates import NO_TIME
from truephase.formats.tables.names import find_column
from truephase.formats.tables.numbers import EMPTY, labels
from truephase.formats.tables.table import only_table
from truephase.formats.tables.times import Times
from truephase.measurements.frames import StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.spec import TableSpec

_STATES = dict.fromkeys(("open", "off", "false"), 0.0)
_STATES |= dict.fromkeys(("closed", "close", "on", "true"), 1.0)


def read_status(site: Site, path: FilePath) -> StatusChanges:
    """Read reported taps, capacitor steps and switch states; see `docs/formats.md`.

    Args:
        site: a loaded `Site`.
        path: a table with a time, an element and its value.

    Raises:
        InputError: the table cannot be read.

    Example:
        >>> _ = Path("open.csv").write_text("time,element,value\\n2026-03-14T12:00Z,Line.L24,open")
        >>> engine = truephase.Engine(site, status=truephase.read_status(site, "open.csv"))
    """
    return read_status_noting(site, path, Notes())


def read_status_noting(site: Site, path: FilePath, notes: Notes) -> StatusChanges:
    """Like `read_status`, counting in `notes` what was dropped."""
    network, meters = site.network, site.spec.meters
    table = only_table(open_input(path), (), notes)
    of_names = find_column(table.names, "element device name")
    of_values = find_column(table.names, "value state status position")
    if of_names is None or of_values is None:
        raise table.file.error("it needs the columns time, element and value. Rename them.")
    (names, element), (texts, text) = (labels(table, c) for c in table.whole([of_names, of_values]))
    spec = TableSpec(timezone=meters.timezone, date_order=meters.date_order)
    time_ns = Times(table, spec, "meters").whole(element)
    values = np.array([_number(word) for word in texts])[text]
    steps = {network.branches[r.branch].name.lower(): r.step for r in network.regulators}
    banks = {network.branches[c.branch].name.lower() for c in network.capacitors}
    keep = (time_ns != NO_TIME) & ~np.array([bool(re.match(EMPTY, word)) for word in texts])[text]
    if not keep.any():
        raise table.file.error("no row has a time and a value. Fill them, or leave out --status.")
    notes.add(table.notes)
    notes.drop("no time or no value", ~keep)
    for index, name in enumerate(names):
        rows, name = np.flatnonzero(keep & (element == index)), name.lower()
        cells = {texts[word] for word in set(text[rows].tolist())}
        # A transformer without a control may have its tap reported, or be switched.
        if name in network.tap_steps and not np.isin(values[rows], (0, 1)).all():
            steps.setdefault(name, network.tap_steps[name])
        elif name in network.tap_steps and name not in steps and "0" in cells:
            notes.warn(f"{names[index]} was taken as open at 0. For its neutral tap, write 1.0.")
        if name in steps:
            # Whole numbers are steps from neutral; a fraction, or only "1.0", shows ratios.
            unity = all(re.fullmatch(r"1[.,]0+", cell) for cell in cells)
            if (values[rows] == np.round(values[rows])).all() and not unity:
                values[rows] = 1 + values[rows] * steps[name]
            worded = np.array([texts[word].lower() in _STATES for word in text[rows]], bool)
            good = (np.abs(values[rows] - 1) < 0.3) & ~worded
            wanted = "a tap position, or a ratio near 1"
        elif name in banks:
            good = (values[rows] >= 0) & (values[rows] <= 1)
            wanted = "open, closed, or a share from 0 to 1"
        elif name in network.switchable or not rows.size:
            good, wanted = np.isin(values[rows], (0, 1)), "open or closed"
        else:
            near = suggestion(name, [*steps, *banks, *network.switchable])
            problem = f"the feeder has no regulator, capacitor or switch {names[index]!r}.{near}"
            raise table.error(f"{problem} Correct the name.", of_names, int(rows[0]))
        if not good.all():
            row = int(rows[good.argmin()])
            problem = f"{texts[text[row]]!r} will not do for {name}. Write {wanted}."
            raise table.error(problem, of_values, row)
    order = np.flatnonzero(keep)[np.argsort(time_ns[keep], kind="stable")]
    # A polled table repeats itself; only the changes matter.
    last, changes = dict[str, float](), []
    for row in order.tolist():
        if last.get(name := names[element[row]].lower()) != values[row]:
            last[name] = values[row]
            changes.append(row)
    changed = tuple(names[k].lower() for k in element[changes])
    return StatusChanges(time_ns[changes], changed, values[changes])


def _number(text: str) -> float:
    try:
        return float(_STATES.get(text.lower(), text.replace(",", ".")))
    except ValueError:
        return np.nan
