"""Write one set of readings as each kind of meter system would.

`kw` is meters by intervals, of net power drawn; the intervals fill whole days from `START`.
"""

import io
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np

START = datetime(2026, 3, 13, tzinfo=UTC)


class Readings:
    def __init__(self, kw, minutes=30):
        self.kw, self.minutes, self.kwh = kw, minutes, kw * minutes / 60
        self.meters = [f"61000{k}" for k in range(len(kw))]
        self.starts = [START + timedelta(minutes=minutes * k) for k in range(kw.shape[1])]
        self.per_day = 1440 // minutes

    def each(self):
        """Yield (meter, start, end, net kWh, imported kWh, exported kWh)."""
        for meter, row in zip(self.meters, self.kwh.tolist(), strict=True):
            for start, kwh in zip(self.starts, row, strict=True):
                yield (
                    meter,
                    start,
                    start + timedelta(minutes=self.minutes),
                    kwh,
                    max(kwh, 0),
                    max(-kwh, 0),
                )

    def days(self):
        for meter, row in zip(self.meters, self.kwh, strict=True):
            for first in range(0, len(row), self.per_day):
                yield meter, self.starts[first], row[first : first + self.per_day]


def lines(header, rows, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in rows), ""]).encode()


def rows(header, cells, delimiter=","):
    """`cells` gives the rows of one reading."""
    return lambda own: lines(header, (row for one in own.each() for row in cells(*one)), delimiter)


def running_totals(readings):
    table = []
    for meter, row in zip(readings.meters, readings.kwh, strict=True):
        ends = [*readings.starts, readings.starts[-1] + timedelta(minutes=readings.minutes)]
        taken, given = (np.cumsum([5e4, *np.maximum(sign * row, 0)]) for sign in (1, -1))
        table += zip([meter] * len(ends), map(datetime.isoformat, ends), taken, given, strict=True)
    return lines("Meter,Time,1.8.0 (kWh),2.8.0 (kWh)", table)


def day_rows(slot):
    def write(readings):
        slots = ",".join(slot(k, readings.minutes) for k in range(readings.per_day))
        table = ([meter, f"{day:%Y%m%d}", "kWh", *kwh] for meter, day, kwh in readings.days())
        return lines(f"Meter,Date,UOM,{slots}", table)

    return write


def clock(minutes):
    return f"{minutes // 60:02}:{minutes % 60:02}"


def wide(readings):
    header = ",".join(f"{m} {way} kWh" for m in readings.meters for way in ("import", "export"))
    both = np.maximum(np.stack([readings.kwh, -readings.kwh], 1), 0).reshape(
        -1, len(readings.starts)
    )
    table = ([start.isoformat(), *row] for start, row in zip(readings.starts, both.T, strict=True))
    return lines(f"Interval Start,{header}", table)


def nem12(readings):
    table = []
    for meter, row in zip(readings.meters, readings.kwh, strict=True):
        for suffix, sign in (("E1", 1), ("B1", -1)):
            table.append([200, meter, "E1B1", 1, suffix, "N1", "S1", "KWH", readings.minutes, ""])
            # The day begins ten hours earlier, so the first and last are partly null.
            ahead = 600 // readings.minutes
            padded = np.pad(np.maximum(sign * row, 0), (ahead, readings.per_day - ahead))
            days = padded.reshape(-1, readings.per_day)
            for number, day in enumerate(days):
                date = f"{START + timedelta(days=number):%Y%m%d}"
                table.append([300, date, *day, "V", "", "", "20260401000000", ""])
                qualities = "N" if not number else "A", "N" if number == len(days) - 1 else "A"
                table.append([400, 1, ahead, qualities[0], "", ""])
                table.append([400, ahead + 1, readings.per_day, qualities[1], "", ""])
    return lines("100,NEM12,202604010000,MDP,RETAILER", [*table, [900]])


def green_button(readings, only=None):
    def entry(link, related, content):
        links = "".join(f'<link rel="related" href="{own}"/>' for own in related)
        return f'<entry><link rel="self" href="{link}"/>{links}<content>{content}</content></entry>'

    entries = []
    for meter, row in zip(readings.meters, readings.kwh, strict=True):
        point = f"Customer/1/UsagePoint/{meter}"
        own = [
            entry(
                point,
                [],
                "<e:UsagePoint><e:ServiceCategory><e:kind>0</e:kind></e:ServiceCategory></e:UsagePoint>",
            )
        ]
        for flow, sign in ((1, 1), (19, -1)):
            values = "".join(
                f"<e:IntervalReading><e:timePeriod><e:duration>{60 * readings.minutes}</e:duration>"
                f"<e:start>{start.timestamp():.0f}</e:start></e:timePeriod>"
                f"<e:value>{1e6 * max(sign * kwh, 0):.0f}</e:value></e:IntervalReading>"
                for start, kwh in zip(readings.starts, row, strict=True)
            )
            link = f"{point}/MeterReading/{flow}"
            own.append(entry(link, [f"ReadingType/{flow}"], "<e:MeterReading/>"))
            own.append(
                entry(f"{link}/IntervalBlock/1", [], f"<e:IntervalBlock>{values}</e:IntervalBlock>")
            )
        entries += own * (only in (None, meter))
    for flow in (1, 19):
        fields = f"<e:flowDirection>{flow}</e:flowDirection><e:uom>72</e:uom>"
        fields += "<e:powerOfTenMultiplier>-3</e:powerOfTenMultiplier>"
        entries.append(entry(f"ReadingType/{flow}", [], f"<e:ReadingType>{fields}</e:ReadingType>"))
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    # Reversed, so that only the links can tell what belongs together.
    return f'<?xml version="1.0"?><feed {spaces}>{"".join(entries[::-1])}</feed>'.encode()


def zipped(members):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return sink.getvalue()


def a_file_for_each_customer(readings):
    files = {}
    for number, meter in enumerate(readings.meters):
        table = (
            [
                "Electric usage",
                f"{a:%Y-%m-%d}",
                f"{a:%H:%M}",
                f"{b - timedelta(minutes=1):%H:%M}",
                kwh,
                "kWh",
            ]
            for own, a, b, kwh, *_ in readings.each()
            if own == meter
        )
        header = (
            f"Name,A customer\nAccount Number,{meter}\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS"
        )
        files[f"usage/{number}.csv"] = lines(header, table)
    return zipped(files)


def numbered(start, end):
    return (start.hour * 60 + start.minute) * 60 // (end - start).seconds + 1


EXPORTS = {
    "import and export columns": rows(
        "Meter,Time,Delivered (kWh),Received (kWh)",
        lambda m, a, b, net, taken, given: [[m, b.isoformat(), taken, given]],
    ),
    "export with its sign": rows(
        "Meter,Time,Import kWh,Export kWh",
        lambda m, a, b, net, taken, given: [[m, b.isoformat(), taken, -given]],
    ),
    "import and export rows": rows(
        "Account,Serial,Time,Kind,Value",
        lambda m, a, b, net, taken, given: [
            [m, "X1", b.isoformat(), "Consumption (Wh)", 1e3 * taken],
            [m, "X1", b.isoformat(), "Surplus Generation (Wh)", 1e3 * given],
        ],
    ),
    "only the way that power went": rows(
        "Meter,Time,Direction,kWh",
        lambda m, a, b, net, *_: [
            [m, b.isoformat(), "forward" if net > 0 else "reverse", abs(net)]
        ],
    ),
    "tariffs": rows(
        "Meter;From (date);From (time);Until (date);Until (time);Register;Volume;Unit",
        lambda m, a, b, net, taken, given: [
            [
                m,
                f"{a:%d/%m/%Y;%H:%M}",
                f"{b:%d/%m/%Y;%H:%M}",
                f"{way} {tariff}",
                f"{kwh:.9f}".replace(".", ","),
                "kWh",
            ]
            for tariff in ["Day" if 7 <= a.hour < 22 else "Night"]
            for way, kwh in (("Offtake", taken), ("Injection", given))
        ],
        ";",
    ),
    "a net column": rows(
        "Meter,Time,Consumption kWh,Generation kWh,Net kWh,Cost ($/kWh)",
        lambda m, a, b, net, taken, given: [[m, b.isoformat(), taken + 1, given + 1, net, 0.2]],
    ),
    "start and end across midnight": rows(
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH",
        lambda m, a, b, net, *_: [
            [m, f"{a:%m/%d/%Y}", "04/01/2026 07:00", f"{a:%H:%M}", f"{b:%H:%M}", net]
        ],
    ),
    "an end of 00:00 under the day that it ends": rows(
        "Meter,Date,End Time,kWh",
        lambda m, a, b, net, *_: [[m, f"{a:%Y-%m-%d}", f"{b:%H:%M}", net]],
    ),
    "both ends in a cell": rows(
        "Meter,Time period,kWh",
        lambda m, a, b, net, *_: [[m, f"{a:%Y-%m-%d %H:%M:%S} to {b:%Y-%m-%d %H:%M:%S}", net]],
    ),
    "a date with two clocks": rows(
        "Meter,Interval,kWh", lambda m, a, b, net, *_: [[m, f"{a:%Y-%m-%d %H:%M}-{b:%H:%M}", net]]
    ),
    "a data frame with its index": lambda own: lines(
        "".join(f",{meter} kW" for meter in own.meters),
        (
            [start + timedelta(minutes=own.minutes), *kw]
            for start, kw in zip(own.starts, own.kw.T, strict=True)
        ),
    ),
    "start and duration": rows(
        "Meter,Date,Start Time,Duration,kWh",
        lambda m, a, b, net, *_: [
            [m, f"{a:%m/%d/%Y}", f"{a:%I:%M %p}", (b - a).seconds // 60, net]
        ],
    ),
    "numbered intervals": rows(
        "Meter,Date,Interval Number,kWh",
        lambda m, a, b, net, *_: [[m, f"{a:%Y-%m-%d}", numbered(a, b), net]],
    ),
    "calendar columns": rows(
        "Meter,Year,Month,Day,Hour,Minute,kWh",
        lambda m, a, b, net, *_: [[m, b.year, b.month, b.day, b.hour, b.minute, net]],
    ),
    "multipliers": rows(
        "Meter,Time,kWh,Multiplier",
        lambda m, a, b, net, *_: [[m, b.isoformat(), net / (f := 80 if m[-1] == "1" else 1), f]],
    ),
    "multipliers that are applied already": rows(
        "Meter,Time,kWh,Multiplier", lambda m, a, b, net, *_: [[m, b.isoformat(), net, 40]]
    ),
    "exchanged meters": rows(
        "Meter,Time,kWh",
        lambda m, a, b, net, *_: [["N" * (a > START + timedelta(hours=5)) + m, b.isoformat(), net]],
    ),
    "running totals": running_totals,
    "a day a row, by ranges": day_rows(lambda k, n: f"{clock(k * n)}-{clock((k + 1) * n % 1440)}"),
    "a day a row, by ends": day_rows(lambda k, n: clock((k + 1) * n)),
    "a day a row, by starts": day_rows(lambda k, n: clock(k * n)),
    "a day a row, by numbers": day_rows(lambda k, n: f"V{k + 1}"),
    "a column for each register": wide,
    "NEM12": nem12,
    "Green Button": green_button,
    "a zip of Green Button files": lambda own: zipped(
        {f"{m}.xml": green_button(own, m) for m in own.meters}
    ),
    "a zip with a table for each customer": a_file_for_each_customer,
}
