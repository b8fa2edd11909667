"""Truncated, mutated and random bytes give a clear error or a result, and nothing else."""

import gzip
import os

import dpkt
import historian_exports
import meter_exports
import numpy as np
import pytest
from recordings import site_stream, tcp_packets, udp_packets, write_capture, write_comtrade
from support import ROOT, changed

import truephase

ROUNDS = int(os.environ.get("TRUEPHASE_DAMAGE_ROUNDS", "25"))
PIECES = [
    b"",
    b'"',
    b",",
    b"\n",
    b";",
    b"-",
    b"9" * 12,
    b"1e999",
    b"nan",
    b"\x00",
    b"\xff\xff\xff\xff",
    b"\xaa\x31",
    b"[",
    b"=",
]


def damaged(data, random):
    kind = random.integers(4)
    if kind == 0:
        return data[: random.integers(len(data))]
    if kind == 1:
        return data[: random.integers(40)] + random.bytes(random.integers(400))
    data = bytearray(data)
    for _ in range(random.integers(1, 5)):
        at = random.integers(len(data) if random.random() < 0.6 else min(300, len(data)))
        piece = random.bytes(1) if kind == 2 else PIECES[random.integers(len(PIECES))]
        data[at : at + (1 if kind == 2 else random.integers(6))] = piece
    return bytes(data)


def samples(kind, case, site, frames, folder):
    """Return the file to damage, and the function that reads it."""
    path, stream = folder / "sample", site_stream(site, frames, [0, 2], extras=True)
    if kind in ("parquet", "xlsx", "csv", "gzip"):
        text = b"\n".join((case / "pmu.csv").read_bytes().splitlines()[:8])
        path.write_bytes(gzip.compress(text) if kind == "gzip" else text)
        if kind == "parquet":
            truephase.convert(path, path := folder / "sample.parquet")
        if kind == "xlsx":
            import openpyxl

            book = openpyxl.Workbook()
            for line in text.decode().splitlines():
                book.active.append(line.split(","))
            book.save(path)
    elif kind in ("pcap", "pcapng"):
        packets = tcp_packets(b"".join(stream), 300) + udp_packets(stream, host=2)
        write_capture(path, packets, getattr(dpkt, kind).Writer)
    elif kind in historian_exports.EXPORTS:
        name, content = historian_exports.EXPORTS[kind](site, frames[:: 1 if "SOC" in kind else 4])
        (path := folder / name).write_bytes(content)
    elif kind in meter_exports.EXPORTS:
        path.write_bytes(
            meter_exports.EXPORTS[kind](meter_exports.Readings(np.full((1, 24), 30.0), 60))
        )
        named = changed(site, meters={"names": {"610000": "Load.s860"}, "interval_s": 3600})
        return path, lambda own: truephase.read_meters(named, own)
    elif kind == "frames":
        path.write_bytes(b"".join(stream))
    elif kind in ("cfg", "dat", "cff"):
        record = write_comtrade(
            folder / "r.cfg",
            site,
            frames,
            combined=kind == "cff",
            form="BINARY32" if kind == "cff" else "ASCII",
        )
        return record.with_suffix(
            ".DAT"
        ) if kind == "dat" else record, lambda _: truephase.read_frames(site, record)
    else:
        source, read = {
            "meters": (case / "meters.csv", lambda own: truephase.read_meters(site, own)),
            "status": (case / "status.csv", lambda own: truephase.read_status(site, own)),
            "site": (ROOT / "tests/data/format1/site.toml", truephase.load_site),
            "calibration": (
                ROOT / "tests/data/format1/calibration.json",
                truephase.load_calibration,
            ),
        }[kind]
        path.write_bytes(source.read_bytes())
        return path, read
    return path, lambda own: (truephase.inspect(own), truephase.read_frames(site, own))


@pytest.mark.parametrize(
    "kind",
    [
        "csv",
        "gzip",
        "parquet",
        "xlsx",
        "pcap",
        "pcapng",
        "frames",
        "cfg",
        "dat",
        "cff",
        "meters",
        "status",
        "site",
        "calibration",
        "SOC and FRACSEC",
        "elapsed seconds under rows of units",
        "a row for each value",
        "xz",
        "NEM12",
        "Green Button",
        "a zip with a table for each customer",
        "a day a row, by ranges",
        "running totals",
        "tariffs",
        "numbered intervals",
    ],
)
def test_damaged_files(kind, case, case_site, case_frames, tmp_path):
    path, read = samples(kind, case, case_site, case_frames[: 11 if "SOC" in kind else 7], tmp_path)
    whole, refusals = path.read_bytes(), 0
    read(path)
    for seed in range(ROUNDS):
        path.write_bytes(damaged(whole, np.random.default_rng(seed)))
        try:
            read(path)
        except truephase.InputError as error:
            assert tmp_path.name in str(error), seed
            refusals += 1
    assert refusals > 0
