"""Write one recording as each historian and tool would. Each gives a file's name and bytes."""

import bz2
import gzip
import lzma
from datetime import UTC, datetime

import numpy as np
from meter_exports import lines, zipped

_TICKS_IN_1970 = 621355968 * 10**9


def columns(site, frames):
    """Yield (PMU, channel, number of the phasor, part, values)."""
    for index, name in enumerate(site.channel_names):
        pmu, label = name.split(".")
        number = index - site.channel_names.index(
            next(n for n in site.channel_names if n[:-3] == pmu)
        )
        phasors = frames.phasors[:, index].astype(complex)
        yield pmu, label, number + 1, "mag", np.abs(phasors)
        yield pmu, label, number + 1, "ang", np.angle(phasors, deg=True)


def when(time_ns):
    return datetime.fromtimestamp(time_ns // 10**9, UTC).replace(
        microsecond=time_ns % 10**9 // 1000
    )


def wide(
    times="time", stamp=lambda ns: [ns], head=lambda p, c, n, part: f"{p}.{c}.{part}", lost=""
):
    def write(site, frames):
        own = list(columns(site, frames))
        values = np.array([column[4] for column in own]).T.tolist()
        rows = (
            [*stamp(ns), *(lost if np.isnan(value) else value for value in row)]
            for ns, row in zip(frames.time_ns.tolist(), values, strict=True)
        )
        return "export.csv", lines(",".join([times, *(head(*column[:4]) for column in own)]), rows)

    return write


def jsis(site, frames):
    own, first_ns = list(columns(site, frames)), int(frames.time_ns[0])
    units = ["DEG" if part == "ang" else "kV" if c[0] == "V" else "A" for _, c, _, part, _ in own]
    values = np.array([c[4] / (1e3 if u == "kV" else 1) for c, u in zip(own, units, strict=True)]).T
    rows = [
        ["Type", *(f"{c[1][0]}P{c[3][0].upper()}" for c in own)],
        ["second", *units],
        ["Time", *(f"A description of point {k}" for k in range(len(own)))],
        *([(ns - first_ns) / 1e9, *row] for ns, row in zip(frames.time_ns, values, strict=True)),
    ]
    header = ",".join(["Time", *(f"{p}.{c}.{part.upper()}" for p, c, _, part, _ in own)])
    return f"WEST_{when(first_ns):%Y%m%d_%H%M%S}.csv", lines(header, rows)


def micro(label, part):
    """A micro-PMU's name for a channel, such as L1MAG."""
    return f"{'LC'[label[0] == 'I']}{'ABC'.index(label[1]) + 1}{part.upper()}"


def channel_files(site, frames):
    files = {
        f"data/_LAB_{pmu}_{micro(label, part)}.gz": gzip.compress(
            lines("", zip(frames.time_ns, values, strict=True))[1:]
        )
        for pmu, label, _, part, values in columns(site, frames)
    }
    return "channels.zip", zipped(files | {"README.txt": b"Read me.", "__MACOSX/._x": b"\0"})


def adapter(site, frames):
    own = list(columns(site, frames))
    rows = (
        [f"guid-{k}", f"UTIL_{pmu}:{label}.{part.upper()}", ns // 100 + _TICKS_IN_1970, values[row]]
        for row, ns in enumerate(frames.time_ns.tolist())
        for k, (pmu, label, _, part, values) in enumerate(own)
    )
    return "adapter.csv", lines("Signal ID,Point Tag,Timestamp,Value", rows)


def packed(compress):
    return lambda site, frames: ("export", compress(wide()(site, frames)[1]))


def point_tag(pmu, label, number, part):
    kind = label[0] + "H" * (part == "ang")
    return f"[{number}{pmu[1:]}{len(kind)}] UTIL_{pmu}-P{part[0].upper()}{number}:{kind}"


EXPORTS = {
    ".NET ticks": wide("Timestamp", lambda ns: [ns // 100 + _TICKS_IN_1970]),
    "Windows file times": wide("Timestamp", lambda ns: [ns // 100 + 116444736 * 10**9]),
    "SOC and FRACSEC": wide("SOC,FRACSEC", lambda ns: [ns // 10**9, ns % 10**9 // 1000]),
    "FRACSEC in 24 bits, with its quality": wide(
        "SOC,FRACSEC", lambda ns: [ns // 10**9, 1 << 24 | round(ns % 10**9 * 2**24 / 1e9)]
    ),
    "date, time and milliseconds": wide(
        "Date,Time,ms", lambda ns: [f"{when(ns):%Y/%m/%d,%H:%M:%S}", ns % 10**9 / 1e6]
    ),
    "elapsed seconds under rows of units": jsis,
    "openHistorian's tags": wide(head=lambda p, c, n, part: f"[{n}] UTIL_{p}:{c}.{part.upper()}"),
    "BTrDB": wide(
        "Timestamp (ns),Human-Readable Time (UTC)",
        lambda ns: [ns, f"{when(ns):%Y-%m-%dT%H:%M:%S}"],
        lambda p, c, n, part: f"lab/{p}/{micro(c, part)} (Mean)",
    ),
    "missing-value marks": wide(lost=-9999),
    "headerless channel files in a zip archive": channel_files,
    "a row for each value": adapter,
    "bzip2": packed(bz2.compress),
    "xz": packed(lzma.compress),
}
