"""Green Button: an Atom feed of NAESB ESPI resources that are tied together by links.

A UsagePoint has MeterReadings, each with one ReadingType and any number of IntervalBlocks.
Utilities often leave links out, so where one is missing the order of the entries decides.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from truephase.arrays import NS, Floats
from truephase.formats.files import InputFile
from truephase.formats.meters.registers import Flow, Gathering, Register, Rows, Sense, Unit

# ESPI's codes: UnitSymbolKind, FlowDirectionKind, AccumulationKind, PhaseCodeKind, CommodityKind.
_UNITS = {"38": "W", "63": "var", "72": "Wh", "73": "varh"}
_FLOWS: dict[str, Flow] = {"1": "import", "2": "import", "3": "export", "4": "net", "19": "export"}
_RUNNING_TOTALS = ("1", "2", "3", "9")
_PHASES = {"128": 1, "129": 1, "64": 2, "65": 2, "32": 3, "33": 3}
_ELECTRICITY = ("", "0", "1", "2")
_DAY_S = 23 * 3600  # The shortest, when clocks go forward.
_RESOURCES = ("usagepoint", "meterreading", "readingtype", "intervalblock")


@dataclass
class _Entry:
    position: int
    kind: str = ""
    title: str = ""
    fields: dict[str, str] = field(default_factory=dict)
    own_links: list[str] = field(default_factory=list)
    related: list[str] = field(default_factory=list)
    readings: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    """Rows of start (s), duration (s) and value."""


def green_button_rows(file: InputFile, into: Gathering) -> Iterator[Rows]:
    """Yield each block's readings. A meter is known by its usage point's ID or title."""
    entries, spec, notes = list(_entries(file, into)), into.spec, into.notes
    points, meterings, types, blocks = ([e for e in entries if e.kind == k] for k in _RESOURCES)
    if not blocks:
        raise file.error("XML with no Green Button IntervalBlock. Export interval usage, or CSV.")
    if not types:
        notes.warn(
            f"{file.path.name}: it has no ReadingType, so its values were taken as "
            f"{spec.unit or 'Wh'}. If they are not, set unit in the site file's [meters]."
        )
    metering_of, point_of = _Parents(meterings), _Parents(points)
    linked = {link: entry for entry in types for link in entry.own_links[:1]}
    has_intervals = any((block.readings[:, 1] < _DAY_S).any() for block in blocks)
    for block in blocks:
        metering = metering_of.find(block)
        point = point_of.find(metering or block)
        kind = next((linked[link] for link in (metering or block).related if link in linked), None)
        fields = (kind or _nearest(types, block) or block).fields
        code = fields.get("uom")
        unit = Unit.within(_UNITS.get(code, "") if code else spec.unit or "Wh")
        is_electric = fields.get("commodity", "") in _ELECTRICITY
        if unit is None or not is_electric or (point and point.fields.get("kind", "0") != "0"):
            notes.dropped_rows["not electric power"] += len(block.readings)
            into.others[f"unit code {code}"] = None
            continue
        ids = [point.own_links[0].rpartition("/")[2]] if point and point.own_links else []
        aliases = [candidate for candidate in (*ids, point and point.title, file.stem) if candidate]
        meter = into.names.chosen(aliases, aliases[0] if len(points) > 1 else file.stem)
        label = f"flow direction {fields.get('flowdirection', '1')}"
        sense = Sense.of(label, spec.registers).refined(Sense(_FLOWS.get(label.split()[-1])))
        cumulative = fields.get("accumulationbehaviour") in _RUNNING_TOTALS
        phase = _PHASES.get(fields.get("phase", ""), 0)
        start_s, length_s, values = block.readings.T
        power = np.clip(_number(fields.get("poweroftenmultiplier") or "0"), -12, 12)
        kept = (length_s < _DAY_S) | (not has_intervals)
        notes.drop("sums over a day or more, beside intervals", ~kept)
        register = into.number(Register(meter, phase, label, unit, sense, 1.0, cumulative))
        start_ns, length_ns = (own[kept].astype(np.int64) * NS for own in (start_s, length_s))
        yield Rows.of(register, start_ns, length_ns, values[kept] * 10.0**power)


class _Parents:
    """An entry's parent is related to it, or has a link that its own extends."""

    def __init__(self, parents: list[_Entry]) -> None:
        self.parents = parents
        self._linked = {
            link: parent for parent in parents for link in parent.own_links[:1] + parent.related
        }

    def find(self, child: _Entry) -> _Entry | None:
        for link in child.own_links:
            while link:
                if link in self._linked:
                    return self._linked[link]
                link = link.rpartition("/")[0]
        return _nearest(self.parents, child)


def _nearest(entries: list[_Entry], child: _Entry) -> _Entry | None:
    before = [entry for entry in entries if entry.position < child.position]
    return before[-1] if before else next(iter(entries), None)


def _entries(file: InputFile, into: Gathering) -> Iterator[_Entry]:
    entry, readings = _Entry(0), list[list[float]]()
    try:
        for _, element in iterparse(str(file.content), forbid_dtd=True):
            tag = _tag(element)
            if tag == "intervalreading":
                fields = _leaves(element)
                readings.append([_number(fields.get(k)) for k in ("start", "duration", "value")])
                element.clear()
            elif tag in _RESOURCES:
                entry.kind, entry.fields = tag, _leaves(element)
                element.clear()
            elif tag == "entry":
                _describe(entry, element)
                entry.readings = _usable(np.array(readings).reshape(-1, 3), into)
                yield entry
                entry, readings = _Entry(entry.position + 1), []
                element.clear()
    except DefusedXmlException as error:
        raise file.error(
            "the XML declares a document type or entities, which are never expanded. Remove its "
            "DOCTYPE."
        ) from error
    except (ParseError, LookupError, ValueError) as error:
        raise file.error(f"not well-formed XML ({error}). Download it again.") from error


def _describe(entry: _Entry, element: Element) -> None:
    for child in element:
        link, relation = child.get("href", "").rstrip("/"), child.get("rel")
        if _tag(child) == "title":
            entry.title = (child.text or "").strip()
        elif link and relation == "related":
            entry.related.append(link)
        elif link and relation in ("self", "up"):
            entry.own_links.insert(0 if relation == "self" else len(entry.own_links), link)


def _usable(readings: Floats, into: Gathering) -> Floats:
    readings[:, 1] = np.where((readings[:, 1] > 0) & (readings[:, 1] < 1e8), readings[:, 1], 0)
    timed = (readings[:, 0] > 0) & (readings[:, 0] < 4e9)
    into.notes.drop("no time", ~timed)
    readings = readings[timed]
    readings = readings[into.wanted(readings[:, 0].astype(np.int64) * NS)]
    into.notes.drop("empty reading", np.isnan(readings[:, 2]))
    return readings


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2].lower()


def _leaves(element: Element) -> dict[str, str]:
    return {_tag(child): (child.text or "").strip() for child in element.iter() if not len(child)}


def _number(text: str | None) -> float:
    try:
        number = float(text or "")
    except ValueError:
        return np.nan
    return number if abs(number) < 1e15 else np.nan
