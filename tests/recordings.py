"""Write frames as packet captures and COMTRADE records, as devices and other tools would."""

import struct
from datetime import UTC, datetime

import dpkt
import numpy as np

from truephase.formats.c37.config import Analog, Config, Digital, Phasor, Station, encode_config
from truephase.formats.c37.data import DataBlock, DataCodec


def site_codec(site, pmus=None, *, id_code=1, rate=10, time_base=10**6, extras=False, **form):
    """Return a codec for some of a site's PMUs, and the channels that it carries, in order."""
    channels, stations, carried = site.channels, [], []
    for pmu in range(len(site.pmu_names)) if pmus is None else pmus:
        own = np.flatnonzero(channels.pmu == pmu).tolist()
        carried += own
        phasors = tuple(
            Phasor(
                channels.labels[c],
                not channels.is_voltage[c],
                1.0 if channels.is_voltage[c] else 0.002,
            )
            for c in own
        )
        more = (
            {"analogs": (Analog("temperature", 0x41000001),), "digitals": (Digital(),)}
            if extras
            else {}
        )
        stations.append(Station(site.pmu_names[pmu], pmu + 1, phasors, **more, **form))
    return DataCodec(Config(id_code, tuple(stations), rate, time_base)), carried


def data_frames(codec, time_ns, phasors, stat=0):
    """Return each frame's bytes. Frequency, analogs and digitals differ by station."""
    stations = codec.config.stations
    ones = np.ones((len(time_ns), 1))
    block = DataBlock(
        time_ns,
        np.zeros(len(time_ns), np.uint8),
        np.broadcast_to(stat, (len(time_ns), len(stations))).astype(np.uint16),
        np.abs(phasors),
        np.angle(phasors),
        ones * [s.nominal_hz + s.id_code / 1000 for s in stations],
        ones * [0.25 for _ in stations],
        ones * [20 + s.id_code for s in stations for _ in s.analogs],
        (ones * [0x1200 + s.id_code for s in stations for _ in s.digitals]).astype(np.uint16),
    )
    raw, size = codec.encode(block), codec.frame_size
    return [raw[start : start + size] for start in range(0, len(raw), size)]


def site_stream(site, frames, pmus=None, stat=0, **options):
    """Return a configuration frame, then the data frames."""
    codec, carried = site_codec(site, pmus, **options)
    return [
        encode_config(codec.config),
        *data_frames(codec, frames.time_ns, frames.phasors[:, carried], stat),
    ]


def packet(transport, host=1, **fields):
    protocol = 6 if isinstance(transport, dpkt.tcp.TCP) else fields.pop("p", 17)
    ip = dpkt.ip.IP(
        src=bytes([127, 0, 0, host]),
        dst=bytes([127, 0, 0, 99]),
        p=protocol,
        data=transport,
        **fields,
    )
    return bytes(dpkt.ethernet.Ethernet(data=ip))


def tcp_packets(stream, size=1400, port=4712, host=1, sequence=2**32 - 3000):
    return [
        packet(
            dpkt.tcp.TCP(
                sport=port,
                dport=50000,
                seq=(sequence + at) % 2**32,
                flags=0x18,
                data=stream[at : at + size],
            ),
            host,
        )
        for at in range(0, len(stream), size)
    ]


def udp_packets(frames, port=4713, host=1):
    return [
        packet(dpkt.udp.UDP(sport=port, dport=port, ulen=8 + len(frame), data=frame), host)
        for frame in frames
    ]


def write_capture(path, packets, writer=dpkt.pcap.Writer, **options):
    with path.open("wb") as file:
        capture = writer(file, **options)
        for number, own in enumerate(packets):
            capture.writepkt(own, 1.7e9 + number / 100)
    return path


def write_comtrade(
    path,
    site,
    frames,
    *,
    form="ASCII",
    year=2013,
    rates=None,
    time_code="0",
    combined=False,
    status=None,
):
    """Write magnitudes in kV or secondary amperes, angles in radians, and `status` as text."""
    channels, columns = [], []
    for name, phasors in zip(site.channel_names, frames.phasors.T, strict=True):
        label, voltage = name.replace(".", ":"), ".V" in name
        unit, scale, ratio = ("kV", 1e-5, "1,1,P") if voltage else ("A", 1e-6, "100,5,S")
        channels.append(f"{label},{name[-1]}m,,{unit},{scale},0,0,-99999,99999,{ratio}")
        channels.append(f"{label},{name[-1]}a,,rads,1e-6,0,0,-99999,99999,1,1,P")
        columns += [np.abs(phasors) / (1e3 if voltage else 20) / scale, np.angle(phasors) * 1e6]
    values, elapsed_us = (
        np.rint(np.array(columns, float).T),
        (frames.time_ns - frames.time_ns[0]) // 1000,
    )
    start = datetime.fromtimestamp(frames.time_ns[0] / 1e9 + 3600 * int(time_code), UTC).strftime(
        "%d/%m/%Y,%H:%M:%S.%f"
    )
    status = status or {}
    values = np.column_stack([values, *status.values()])
    lines = [f"Recorder,1,{year}", f"{values.shape[1]},{len(channels)}A,{len(status)}D"]
    lines += [f"{number},{text}" for number, text in enumerate(channels, 1)]
    lines += [f"{number},{name},,,0" for number, name in enumerate(status, 1)]
    lines += [
        "60",
        str(len(rates or [])),
        *(f"{rate},{end}" for rate, end in rates or [(0, len(frames))]),
    ]
    lines += [
        start,
        start,
        form,
        "1",
        *([f"{time_code},{time_code}", "0,0"] if year == 2013 else []),
    ]
    rows = list(enumerate(zip(elapsed_us.tolist(), values, strict=True), 1))
    if form == "ASCII":
        cells = (
            ",".join(map(str, [n, us, *np.nan_to_num(row, nan=99999).astype(int)]))
            for n, (us, row) in rows
        )
        data = "\r\n".join(cells).encode()
    else:
        data = b"".join(
            struct.pack("<II", n, us % 2**32)
            + np.nan_to_num(row, nan=-(2**31)).astype("<i4").tobytes()
            for n, (us, row) in rows
        )
    layout = "\r\n".join([*lines, ""]).encode()
    if combined:
        path.write_bytes(
            b"--- file type: CFG ---\r\n"
            + layout
            + f"--- file type: DAT {form}: {len(data)} ---\r\n".encode()
            + data
        )
    else:
        path.write_bytes(layout)
        path.with_suffix(".DAT").write_bytes(data)
    return path
