"""One known recording and one known meter file, written in random mixtures of forms."""

import csv
import io
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

import truephase
from truephase.batch.job import site_for
from truephase.formats.meters.readings import read_meters_noting
from truephase.formats.notes import Notes
from truephase.formats.recordings.recording import Recording
from truephase.text import toml_string

PMUS, METERS = ("Elm", "Oak", "Ash"), {"M1": "Load.s860", "M2": "Load.s844", "M3": "Load.s848"}
DATE_FORMS = {
    "%Y-%m-%d": None,
    "%Y/%m/%d": None,
    "%d-%b-%Y": None,
    "%d-%b-%y": None,
    "%d.%m.%Y": None,
    "%d/%m/%Y": "day-first",
    "%m/%d/%Y": "month-first",
    "%d/%m/%y": "day-first",
    "%y/%m/%d": "year-first",
}
DATE_SHARES = [0.4, 0.06, 0.06, 0.06, 0.1, 0.12, 0.14, 0.03, 0.03]


@dataclass
class Mixture:
    """`keys` are those that say truly what the files cannot say of themselves."""

    seed: int
    folder: object
    keys: dict = field(default_factory=dict)
    chosen: list = field(default_factory=list)

    def __post_init__(self):
        self.random = np.random.default_rng([self.seed, 23])
        self.first = datetime(2020, 1, 1, tzinfo=UTC) + timedelta(int(self.random.integers(2000)))
        self.container = self.pick("csv", "csv", "csv", "csv", "xlsx", "parquet", "aligned")
        self.dated = self.pick("", f"_{self.first:%Y%m%d}")
        self.zone, self.zone_text = self.pick(
            (UTC, ""),
            (UTC, " (UTC)"),
            (timezone(timedelta(hours=-5)), " (UTC-5)"),
            (timezone(timedelta(hours=5.5)), " [GMT+05:30]"),
            (ZoneInfo("Europe/Paris"), " (Europe/Paris)"),
        )
        self.date_form = str(self.random.choice(list(DATE_FORMS), p=DATE_SHARES))
        self.chosen.append(self.date_form)
        if order := DATE_FORMS[self.date_form]:
            self.keys["date_order"] = order

    def pick(self, *options):
        self.chosen.append(options[self.random.integers(len(options))])
        return self.chosen[-1]

    def time_columns(self, form, name, clock):
        """Return the headers, and a function from an instant to its cells."""
        zone, date = self.zone, self.date_form

        def local(t, pattern):
            return t.astimezone(zone).strftime(pattern)

        def serial(t):
            since = t.astimezone(zone).replace(tzinfo=None) - datetime(1899, 12, 30)
            return float(f"{since / timedelta(1):.15g}")

        return {
            "iso": ([name], lambda t: [t.astimezone(zone).isoformat()]),
            "text": ([name + self.zone_text], lambda t: [local(t, f"{date} {clock}")]),
            "two": (
                [name.replace("Time", "Date").replace("stamp", ""), name + self.zone_text],
                lambda t: [local(t, date), local(t, clock)],
            ),
            "serial": ([name + self.zone_text], lambda t: [serial(t)]),
            "ms": ([name], lambda t: [round(t.timestamp() * 1000)]),
            "soc": (["SOC", "FRACSEC"], lambda t: [int(t.timestamp()), t.microsecond]),
        }[form]

    def write(self, stem, sheets):
        """`sheets` maps names to lists of sections, each a header and its rows."""
        path = self.folder / f"{stem}.{self.container.replace('aligned', 'txt')}"
        path.parent.mkdir(exist_ok=True)
        sections = [section for own in sheets.values() for section in own]
        if self.container == "parquet":
            rows = [row for _, own in sections for row in own]
            columns = [[row[k] for row in rows] for k in range(len(rows[0]))]
            pq.write_table(pa.table([pa.array(own) for own in columns], sections[0][0]), path)
            return path
        title = self.pick([], [], [["Exported data"], []], [["Rate:", "see below"], ["Site", "A"]])

        def lines(own):
            return [*title, *(row for header, rows in own for row in (header, *rows))]

        if self.container == "xlsx":
            book = openpyxl.Workbook(write_only=True)
            if self.pick(False, False, True):
                book.create_sheet("Notes").append(["Made for a test"])
            for name, own in sheets.items():
                sheet = book.create_sheet(name)
                for row in lines(own):
                    sheet.append(row)
            book.save(path)
            return path
        delimiter, mark = self.pick((",", "."), (",", "."), (";", ","), (";", "."), ("\t", "."))
        rows = [
            [
                "" if c is None else str(c).replace(".", mark) if type(c) is float else str(c)
                for c in row
            ]
            for row in lines(sections)
        ]
        text = io.StringIO()
        if self.container == "aligned":
            width = max(len(cell) for row in rows for cell in row) + 2
            text.writelines("".join(cell.rjust(width) for cell in row) + "\n" for row in rows)
        else:
            quoting = self.pick(csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
            csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(rows)
        path.write_bytes(text.getvalue().encode(self.pick("utf-8", "utf-8", "utf-8-sig", "utf-16")))
        return path

    def cut(self, header, rows):
        """Return sheets: the table whole, with its header repeated, or continued on another."""
        how, at = self.pick("whole", "whole", "repeated", "sheets"), len(rows) // 3
        parts = [(header, rows[:at]), (header, rows[at : 2 * at]), (header, rows[2 * at :])]
        if how == "sheets":
            return {f"Part {k + 1}": [part] for k, part in enumerate(parts)}
        return {"Data": parts if how == "repeated" else [(header, rows)]}

    def outcome(self):
        """Return "read", "warned" or "refused" if the keys then mend it; else what went wrong."""
        self.paths = self.written()
        try:
            wrong, warnings = self.compare({})
        except truephase.InputError as error:
            wrong, warnings, how = "refused", [str(error)], "refused"
        else:
            how = "warned"
        if not wrong:
            return "read"
        named = {key: own for key, own in self.keys.items() if key in " ".join(warnings)}
        if not named:
            return f"{wrong}: {warnings}"
        try:
            wrong = self.compare(named)[0]
        except truephase.InputError as error:
            wrong = str(error)
        return f"with {named}: {wrong}" if wrong else how


class RecordingMixture(Mixture):
    def written(self):
        random, count = self.random, 40
        start = self.first + timedelta(seconds=int(random.integers(4 * 3600, 18 * 3600)))
        self.times = [start + timedelta(milliseconds=100 * k) for k in range(count)]
        self.labels = self.pick(
            ["VA", "VB", "VC", "IA", "IB", "IC"], ["VA", "VB", "VC"], ["V1", "I1"]
        )
        off_hz = self.pick(0.0, 0.002, 0.03, -0.05)
        turn = self.pick(0.0, random.uniform(-3, 3)) + 2 * np.pi * off_hz * np.arange(count) / 10
        self.true = {}
        for place, pmu in enumerate(PMUS):
            for label in self.labels:
                angle = turn - 0.01 * place - 2 * np.pi / 3 * "ABC1".index(label[1])
                size = 7200 if label[0] == "V" else 80 * np.exp(-0.3j)
                noise = 1 + 2e-4 * random.normal(size=(count, 2)) @ [1, 1j]
                self.true[pmu, label] = size * np.exp(1j * angle) * noise
        self.units = dict.fromkeys(PMUS, self.pick("deg", "deg", "rad"))
        self.keys["angle_unit"] = self.units["Elm"]
        self.volts = self.pick("", "", "V", "kV", "pu")
        self.marked, self.from_zero = self.pick(False, True), self.pick(False, False, True)
        self.letters = self.pick("ABC", "ABC", "abc", ("L1", "L2", "L3"), "RYB", "RST")
        self.parts = self.pick(("mag", "ang"), ("Magnitude", "Angle"), ("mod", "phase"))
        self.pattern = self.pick("{}{}.{}", "{}{}_{}", "{}_{} {}", "{0}_{2}_{1}")
        form = self.pick("iso", "iso", "text", "text", "two", "serial", "ms", "soc")
        self.heads, self.stamp = self.time_columns(
            form, self.pick("Time", "Timestamp"), "%H:%M:%S.%f"
        )
        layouts = ["wide", "wide", "by pmu", "by channel", "by phase", "files", "folders"]
        layouts += ["blocks"] * (len(self.heads) == 1) + ["tabs"] * (self.container == "xlsx")
        return getattr(self, self.pick(*layouts).replace(" ", "_"))()

    def names(self, label):
        letter = "1" if label[1] == "1" else self.letters["ABC".index(label[1])]
        pattern = "{}{}_{}" if letter == "1" else self.pattern
        return [pattern.format(label[0], letter, part) for part in self.parts]

    def unit_texts(self, pmu, label):
        size = self.volts if label[0] == "V" else "A" * (self.volts in ("V", "kV"))
        return [f" ({own})" * bool(own) for own in (size, self.units[pmu] * self.marked)]

    def headers(self, pmu, prefix=""):
        return [
            prefix + name + unit
            for label in self.labels
            for name, unit in zip(self.names(label), self.unit_texts(pmu, label), strict=True)
        ]

    def cells(self, pmu, frame, labels=None):
        found = []
        for label in labels or self.labels:
            value = self.true[pmu, label][frame]
            scale = {"kV": 1e3, "pu": 7200}.get(self.volts, 1) if label[0] == "V" else 1
            angle = np.angle(value) % (2 * np.pi) if self.from_zero else np.angle(value)
            angle = np.degrees(angle) if self.units[pmu] == "deg" else angle
            found += [round(float(abs(value) / scale), 7), round(float(angle), 7)]
        return [None if np.isnan(own) else own for own in found]

    def mix_units(self):
        if self.pick(False, False, True):
            self.units["Ash"] = {"deg": "rad", "rad": "deg"}[self.units["Elm"]]
            del self.keys["angle_unit"]

    def table(self, header, rows):
        return [self.write("pmu" + self.dated, self.cut(self.heads + header, rows))]

    def wide(self):
        self.mix_units()
        gap, status = self.pick(".", "_", " "), self.pick(None, None, "No Error", "Good", 0)
        header = [name for pmu in PMUS for name in self.headers(pmu, pmu + gap)]
        header += [f"{pmu}{gap}Status" for pmu in PMUS if status is not None]
        rows = [
            [*self.stamp(t), *(c for pmu in PMUS for c in self.cells(pmu, k))]
            + [status] * 3 * (status is not None and self.container != "aligned")
            for k, t in enumerate(self.times)
        ]
        if self.container != "parquet" and self.pick(False, True):
            rows[7][len(self.heads)] = self.pick("#DIV/0!", "#N/A", "NaN", None)
            self.true["Elm", self.labels[0]][7] = np.nan
        return self.table(header, rows)

    def by_pmu(self):
        rows = [
            [*self.stamp(t), pmu, *self.cells(pmu, k)]
            for k, t in enumerate(self.times)
            for pmu in PMUS
        ]
        return self.table(["PMU", *self.headers("Elm")], rows)

    def by_channel(self):
        self.volts = ""
        header = [p + u for p, u in zip(self.parts, self.unit_texts("Elm", "V"), strict=True)]
        letters = dict(zip("ABC1", [*self.letters, "1"], strict=True))
        rows = [
            [*self.stamp(t), pmu, label[0] + letters[label[1]], *self.cells(pmu, k, [label])]
            for k, t in enumerate(self.times)
            for pmu in PMUS
            for label in self.labels
        ]
        return self.table(["Station", "Channel", *header], rows)

    def by_phase(self):
        if "V1" in self.labels:
            return self.by_pmu()
        kinds = sorted({label[0] for label in self.labels}, reverse=True)
        header = [
            f"{kind}_{part}{unit}"
            for kind in kinds
            for part, unit in zip(self.parts, self.unit_texts("Elm", kind), strict=True)
        ]
        rows = [
            [*self.stamp(t), pmu, letter, *self.cells(pmu, k, [kind + phase for kind in kinds])]
            for k, t in enumerate(self.times)
            for pmu in PMUS
            for phase, letter in zip("ABC", self.letters, strict=True)
        ]
        return self.table(["pmu", "phase", *header], rows)

    def of_one(self, pmu):
        rows = [[*self.stamp(t), *self.cells(pmu, k)] for k, t in enumerate(self.times)]
        return self.heads + self.headers(pmu), rows

    def files(self, stem="{}"):
        self.mix_units()
        return [self.write(stem.format(p) + self.dated, self.cut(*self.of_one(p))) for p in PMUS]

    def folders(self):
        return self.files("{}/data")

    def tabs(self):
        return [self.write("pmu" + self.dated, {pmu: [self.of_one(pmu)] for pmu in PMUS})]

    def blocks(self):
        """Oak has lost two frames, so its later rows stand higher."""
        header = [n for p in PMUS for n in (f"{p} {self.heads[0]}", *self.headers(p, f"{p}."))]
        blocks = {pmu: self.of_one(pmu)[1] for pmu in PMUS}
        blocks["Oak"][20:] = blocks["Oak"][22:] + [[None] * len(blocks["Oak"][0])] * 2
        for label in self.labels:
            self.true["Oak", label][20:22] = np.nan
        rows = [[c for own in row for c in own] for row in zip(*blocks.values(), strict=True)]
        return [self.write("pmu" + self.dated, {"Data": [(header, rows)]})]

    def compare(self, keys):
        lines = [f"{key} = {toml_string(value)}" for key, value in keys.items()]
        (self.folder / "site.toml").write_text("\n".join(["[recording]", *lines]))
        site, streams = site_for(self.folder / "site.toml" if keys else None, self.paths)
        recording = Recording(site, self.paths, streams)
        frames = truephase.Frames.joined(list(recording.frames()))
        warnings = recording.notes.warnings
        true_ns = [round(t.timestamp() * 1000) * 10**6 for t in self.times]
        if frames.time_ns.tolist() != true_ns:
            return f"times from {frames.time_ns[0]}, not {true_ns[0]}", warnings
        found = dict(zip(site.channel_names, frames.phasors.T, strict=True))
        for (pmu, label), true in self.true.items():
            scale = 7200 if self.volts == "pu" and label[0] == "V" else 1
            own = found.pop(f"{pmu}.{label.replace('1', 'A')}", np.zeros(1)) * scale
            if not np.allclose(own, true, rtol=2e-5, equal_nan=True):
                return f"{pmu}.{label} of {site.channel_names}", warnings
        return None, warnings


@cache
def meter_site():
    pmus = [{"name": "P800", "bus": "800"}]
    return truephase.load_site({"feeder": "ieee34", "pmu": pmus, "meters": {"names": METERS}})


class MeterMixture(Mixture):
    def written(self):
        self.step = timedelta(minutes=self.pick(15, 30, 60, 60))
        midnight = self.first.replace(tzinfo=self.zone)
        if midnight.utcoffset() != (midnight + timedelta(3)).utcoffset():
            midnight += timedelta(7)  # Clock changes have tests of their own.
        self.dated = self.dated and f"_{midnight:%Y%m%d}"
        count = timedelta(2) // self.step
        self.ends = [midnight.astimezone(UTC) + self.step * (k + 1) for k in range(count)]
        self.exports = self.pick(False, False, True)
        least = -20 if self.exports else 20
        self.true = {meter: self.random.integers(least, 60, count) * 1e3 for meter in METERS}
        self.unit = self.pick("kW", "W", "kWh", "kWh", "Wh", "MWh")
        self.is_total = self.unit.endswith("h") and self.pick(False, False, True)
        self.words = self.pick(
            ("Import", "Export"),
            ("Delivered", "Received"),
            ("Afname", "Injectie"),
            ("Net Consumption", "Net Generation"),
            ("A+", "A-"),
        )[: 1 + self.exports]
        layouts = ["long", "long", "registers", "wide"] + ["days"] * (not self.is_total)
        layouts += ["sections"] * (self.container != "parquet")
        form = self.pick("iso", "text", "text", "two", "serial", "ms")
        sides = [("Time",), ("Interval End Time",)]
        sides += [
            ("Start Time",),
            ("Start Time", "End Time"),
            ("StartTime", "EndTime"),
            ("STARTTIME",),
        ] * (not self.is_total)
        self.sides = [(own, *self.time_columns(form, own, "%H:%M")) for own in self.pick(*sides)]
        self.heads = [name for _, names, _ in self.sides for name in names]
        if len(set(self.heads)) < len(self.heads):
            self.heads[0] = "Date"
        return getattr(self, self.pick(*layouts))()

    def stamp(self, k):
        return [
            cell
            for name, _, cells in self.sides
            for cell in cells(self.ends[k] - self.step * name.lower().startswith("start"))
        ]

    def values(self, meter):
        """Return intervals by registers."""
        watts = np.maximum(np.outer(self.true[meter], [1, -1][: len(self.words)]), 0)
        scale = {"k": 1e3, "M": 1e6}.get(self.unit[0], 1)
        values = watts / scale * (self.step / timedelta(hours=1) if self.unit[-1] == "h" else 1)
        values = np.cumsum(values, axis=0) + 3e7 / scale if self.is_total else values
        return np.round(values, 6).tolist()

    def labels(self):
        pattern = self.pick("{} {}", "{} ({})", "{} [{}]")
        return [pattern.format(word, self.unit) for word in self.words]

    def table(self, header, rows):
        return self.write("meters" + self.dated, self.cut(self.heads + header, rows))

    def long(self):
        more, cell = self.pick(
            ([], []), (["Phase"], [3]), (["Max kW"], [95.0]), (["Status"], ["No Error"])
        )
        rows = [
            [*self.stamp(k), meter, *own, *cell]
            for meter in METERS
            for k, own in enumerate(self.values(meter))
        ]
        rows = rows if self.pick(True, False) else rows[::-1]
        return self.table(["Meter", *self.labels(), *more], rows)

    def registers(self):
        rows = [
            [*self.stamp(k), meter, word.replace(" ", "_"), value, self.unit]
            for meter in METERS
            for k, own in enumerate(self.values(meter))
            for word, value in zip(self.words, own, strict=True)
        ]
        return self.table(["Meter", "Register", "Value", "Unit"], rows)

    def wide(self):
        self.words = ("Import", "Export")[: len(self.words)]
        header = [f"{meter} {word} {self.unit}" for meter in METERS for word in self.words]
        blocks = zip(*map(self.values, METERS), strict=True)
        rows = [[*self.stamp(k), *(c for own in row for c in own)] for k, row in enumerate(blocks)]
        return self.table(header, rows)

    def days(self):
        count, form = len(self.ends) // 2, self.pick("{1}", "{0}-{1}")
        clocks = [
            f"{self.ends[0].astimezone(self.zone) + self.step * k:%H:%M}" for k in range(-1, count)
        ]
        header = [form.format(*clocks[k : k + 2]) for k in range(count)]
        rows = [
            [
                f"{self.ends[first].astimezone(self.zone):{self.date_form}}",
                meter,
                word.replace(" ", "_"),
                self.unit,
            ]
            + [own[place] for own in self.values(meter)[first : first + count]]
            for meter in METERS
            for first in (0, count)
            for place, word in enumerate(self.words)
        ]
        self.heads = [self.pick("Date", "Giorno") + self.zone_text]
        return self.table(["Meter", "Register", "Unit", *header], rows)

    def sections(self):
        """One meter, with a section for each day and each way."""
        self.true, half = {"M1": self.true["M1"]}, len(self.ends) // 2
        values = self.values("M1")
        parts = [
            ([*self.heads, f"Energy {label}"], [[*self.stamp(k), values[k][place]] for k in day])
            for labels in [self.labels()]
            for day in (range(half), range(half, 2 * half))
            for place, label in enumerate(labels)
        ]
        return self.write("M1", {"Data": parts})

    def compare(self, keys):
        site, notes = meter_site(), Notes()
        spec = site.spec.model_copy(update={"meters": site.spec.meters.model_copy(update=keys)})
        found = read_meters_noting(type(site)(site.path, spec, site.model), self.paths, notes)
        true_ns = [round(t.timestamp()) * 10**9 for t in self.ends][self.is_total :]
        for meter, true in self.true.items():
            own = found.device == site.network.device_index[METERS[meter].lower()]
            if found.time_ns[own].tolist() != true_ns:
                return (
                    f"{own.sum()} times from {found.time_ns[own][:1]}, not {true_ns[0]}",
                    notes.warnings,
                )
            if found.phase.any() or not np.allclose(
                found.power_va[own].real, true[self.is_total :], atol=5
            ):
                return f"the powers of {meter}", notes.warnings
        return None, notes.warnings
