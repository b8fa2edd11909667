import gzip
import json
import struct
import tomllib
from dataclasses import replace

import dpkt
import numpy as np
import pytest
from recordings import (
    data_frames,
    packet,
    site_codec,
    site_stream,
    tcp_packets,
    udp_packets,
    write_capture,
    write_comtrade,
)
from support import changed, column_of, rows_of

import truephase
from truephase import Frames
from truephase.formats.c37.config import Phasor, encode_config
from truephase.formats.c37.data import DataCodec
from truephase.formats.recordings.recording import Recording


def assert_same(found, expected, rtol=1e-5, jitter_ns=0):
    assert np.abs(found.time_ns - expected.time_ns).max() <= jitter_ns
    np.testing.assert_allclose(found.phasors, expected.phasors, rtol=rtol)


def test_every_format_gives_the_same_offsets(case, case_site, case_frames, tmp_path):
    truephase.convert(case / "pmu.csv", tmp_path / "t.parquet")
    stream = b"".join(site_stream(case_site, case_frames))
    (tmp_path / "frames").write_bytes(gzip.compress(stream))
    files = [
        case / "pmu.csv",
        tmp_path / "t.parquet",
        tmp_path / "frames",
        write_capture(
            tmp_path / "capture.csv", tcp_packets(stream)
        ),  # The content decides, not the name.
        write_comtrade(tmp_path / "r.cfg", case_site, case_frames),
    ]
    offsets = []
    for number, path in enumerate(files):
        result = truephase.correct(
            case_site, path, meters=case / "meters.csv", out=tmp_path / str(number)
        )
        assert [event.pmu for event in result.events] == ["P820"]
        offsets.append(column_of(result.out / "offsets.csv", "offset_rad"))
        repaired = truephase.read_frames(case_site, next(result.out.glob("corrected.*")))
        turned = np.angle(case_frames.phasors * np.conj(repaired.phasors))[
            :, case_site.channel_names.index("P820.VA")
        ]
        assert np.nanmax(np.abs(turned - 0.5 * (np.arange(80) >= 25))) < 0.01
    assert np.ptp(offsets, axis=0).max() < 2e-6


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_tcp_is_reassembled_on_any_port(case_site, case_frames, tmp_path, writer):
    packets = tcp_packets(b"".join(site_stream(case_site, case_frames)), size=211, port=33333)
    packets[5], packets[8] = packets[8], packets[5]
    packets.insert(20, packets[15])
    packets[30:30] = [b"\xaa" * 9, *udp_packets([b"\xaa\x01 other traffic"], port=53, host=7)]
    assert_same(
        truephase.read_frames(case_site, write_capture(tmp_path / "c", packets, writer)),
        case_frames,
    )


def test_a_lost_segment_and_a_cut_off_capture_are_counted(case_site, case_frames, tmp_path):
    packets = tcp_packets(b"".join(site_stream(case_site, case_frames)), size=100)
    path = write_capture(tmp_path / "c", packets[:50] + packets[51:])
    path.write_bytes(path.read_bytes() + b"cut")
    recording = Recording(case_site, path)
    assert sum(map(len, recording.frames())) in (78, 79)
    assert dict(recording.notes.dropped_rows) == {
        "damaged frames": 1,
        "captures that end in a damaged record": 1,
    }


def test_udp_data_with_its_configuration_over_tcp_and_in_ip_fragments(
    case_site, case_frames, tmp_path
):
    config, *frames = site_stream(case_site, case_frames)
    datagram = struct.pack(">4H", 4713, 4713, 8 + len(frames[0]), 0) + frames[0]
    pieces = [packet(datagram[160:], id=5, offset=20), packet(datagram[:160], id=5, mf=1)]
    packets = [*pieces, *udp_packets(frames[1:9]), *tcp_packets(config), *udp_packets(frames[9:])]
    assert_same(
        truephase.read_frames(case_site, write_capture(tmp_path / "c", packets)), case_frames
    )


def test_streams_align_despite_time_bases_jitter_rates_and_number_formats(
    case_site, case_frames, tmp_path
):
    jitter = np.random.default_rng(0).integers(0, 2_000_000, len(case_frames))
    streams = [
        site_stream(case_site, case_frames, [0, 1], time_base=2**24 - 1),
        site_stream(
            case_site,
            Frames(case_frames.time_ns + jitter, case_frames.phasors),
            [2, 4],
            float_phasors=False,
        ),
        site_stream(case_site, case_frames[::2], [3, 5], rate=5, polar=False),
    ]
    packets = [
        own for host, stream in enumerate(streams) for own in udp_packets(stream, host=host + 1)
    ]
    expected = Frames(case_frames.time_ns, case_frames.phasors.copy())
    expected.phasors[1::2, np.isin(case_site.channels.pmu, [3, 5])] = np.nan
    assert_same(
        truephase.read_frames(case_site, write_capture(tmp_path / "c", packets)), expected, 2e-4, 60
    )


def test_channels_in_any_order_with_sequence_phasors_and_a_change_of_layout(
    case_site, case_frames, tmp_path
):
    codec, carried = site_codec(case_site, [0])
    names = ("AI", "BV", "CI", "V1", "AV", "BI", "CV")
    station = replace(
        codec.config.stations[0], phasors=tuple(Phasor(name, "I" in name) for name in names)
    )
    unused = replace(station, name="Spare", id_code=9)
    shuffled = DataCodec(replace(codec.config, stations=(station, unused)))
    phasors = np.hstack([case_frames.phasors[40:, [3, 1, 5, 0, 0, 4, 2]], np.zeros((40, 7))])
    stream = [*site_stream(case_site, case_frames[:40], [0]), encode_config(shuffled.config)]
    (tmp_path / "c").write_bytes(
        b"".join(stream + data_frames(shuffled, case_frames.time_ns[40:], phasors))
    )
    found = truephase.read_frames(case_site, tmp_path / "c")
    np.testing.assert_allclose(
        found.phasors[:, carried], case_frames.phasors[:, carried], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("stat", "pmu", "lost"),
    [
        (0x4000, 1, True),
        (0x8000, 1, True),
        (0xC000, 1, True),
        (0x1000, 1, True),
        (0x2000, 0, True),
        (0x2030, 1, False),
        (0x0FC5, 1, False),
    ],
)
def test_stat_is_honoured(case_site, case_frames, tmp_path, stat, pmu, lost):
    frames = case_frames[np.isfinite(case_frames.phasors).all(axis=1)]
    words = np.zeros((len(frames), 6), int)
    words[5:9, pmu] = stat
    (tmp_path / "c").write_bytes(b"".join(site_stream(case_site, frames, stat=words)))
    recording = Recording(case_site, tmp_path / "c")
    [found] = recording.frames()
    assert (np.isnan(found.phasors) == (words[:, case_site.channels.pmu] != 0) * lost).all()
    assert set(recording.notes.flags.values()) == {4}


def test_data_without_a_configuration_says_so(case_site, case_frames, tmp_path):
    path = write_capture(tmp_path / "c", udp_packets(site_stream(case_site, case_frames)[1:]))
    with pytest.raises(
        truephase.InputError, match=r"80 C37\.118 data frames, but no configuration"
    ):
        truephase.inspect(path)


@pytest.mark.parametrize(
    "options",
    [
        {"year": 1999},
        {"form": "BINARY32"},
        {"time_code": "-5"},
        {"combined": True},
        {"combined": True, "form": "BINARY32"},
        {"rates": [(10, 41), (5, 60)]},
    ],
    ids=str,
)
def test_comtrade_forms(case_site, case_frames, tmp_path, options):
    frames = case_frames[np.r_[:41, 42:80:2]] if "rates" in options else case_frames
    path = write_comtrade(tmp_path / "r.cfg", case_site, frames, **options)
    assert_same(truephase.read_frames(case_site, sorted(tmp_path.iterdir())), frames)
    assert_same(truephase.read_frames(case_site, path), frames)


def test_a_short_comtrade_record_is_counted_and_a_waveform_refused(
    case_site, case_frames, tmp_path
):
    path = write_comtrade(tmp_path / "r.cfg", case_site, case_frames)
    data = path.with_suffix(".DAT")
    data.write_bytes(data.read_bytes()[:-700])
    found = truephase.inspect(path)
    assert found.frames + found.counts["dropped: samples missing from the end"] == 80
    path.write_text(path.read_text().replace("a,,rads", ",,V").replace("m,,", ",,"))
    with pytest.raises(truephase.InputError, match="no phasor angles"):
        truephase.inspect(path)


def write_csv(path, header, rows):
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(",".join(map(str, row)) for row in [header, *rows]))
    return path


def test_a_file_for_each_pmu_for_each_channel_or_for_each_stretch(
    case, case_site, case_frames, tmp_path
):
    rows = rows_of(case / "pmu.csv")
    for pmu in case_site.pmu_names:
        own = [name for name in rows[0] if name.startswith(pmu)]
        write_csv(
            tmp_path / f"pmus/{pmu}_March.csv",
            ["time", *(n[5:] for n in own)],
            ([r[n] for n in ["time", *own]] for r in rows),
        )
        for name in own:
            values = (
                (t, row[name])
                for t, row in zip(case_frames.time_ns, rows, strict=True)
                if row[name]
            )
            write_csv(
                tmp_path / f"channels/{name.replace('.', '_')}.csv", ["timestamp", "value"], values
            )
    for start in (50, 0, 25):
        write_csv(
            tmp_path / f"stretches/{90 - start}.csv",
            rows[0],
            (row.values() for row in rows[start : start + 30]),
        )
    for folder in ("pmus", "channels", "stretches"):
        assert_same(
            truephase.read_frames(case_site, sorted((tmp_path / folder).iterdir())), case_frames
        )


@pytest.mark.parametrize("layout", ["phasor", "value", "pmu"])
def test_long_tables(case, case_site, case_frames, tmp_path, layout):
    wide, names = rows_of(case / "pmu.csv"), case_site.channel_names
    if layout == "phasor":
        header = ["Timestamp", "Station", "Channel", "Magnitude", "Angle"]
        rows = [
            [r["time"], *n.split("."), r[f"{n}.mag"], r[f"{n}.ang"]] for n in names for r in wide
        ]
    elif layout == "value":
        header, rows = (
            ["time", "signal", "value"],
            [[r["time"], n, v] for r in wide for n, v in list(r.items())[1:]],
        )
    else:
        own = [name[5:] for name in wide[0] if name.startswith("P800")]
        header = ["time", "pmu", *own]
        rows = [
            [r["time"], p, *(r.get(f"{p}.{n}", "") for n in own)]
            for r in wide
            for p in case_site.pmu_names
        ]
    assert_same(
        truephase.read_frames(case_site, write_csv(tmp_path / "long.csv", header, rows)),
        case_frames,
    )


def test_inspect_prints_a_mapping_that_works(case, case_site, case_frames, tmp_path):
    text = (
        (case / "pmu.csv")
        .read_text()
        .replace("P8", "Sub 8")
        .replace(".mag", "LPM_Magnitude")
        .replace(".ang", "LPM_Angle")
    )
    lines = text.replace(".V", "_V").replace(".I", "_I").replace("IALPM", "IAWPM").splitlines()
    (tmp_path / "h.csv").write_text("\n".join(lines[:30] + lines[50:]))
    found = truephase.inspect(tmp_path / "h.csv")
    assert (found.frames, found.rate_hz, found.gaps, found.longest_gap_s) == (60, 10, 1, 2.1)
    pasted = tomllib.loads(found.mapping)["pmu"]
    site = changed(
        case_site,
        pmu=[
            own | pmu.model_dump(include={"name", "bus", "element", "trusted"})
            for own, pmu in zip(pasted, case_site.spec.pmu, strict=True)
        ],
    )
    assert_same(truephase.read_frames(site, tmp_path / "h.csv"), case_frames[np.r_[:29, 49:80]])


def test_any_names_units_and_rectangular_values_through_the_site_file(
    case, case_site, case_frames, tmp_path
):
    pmus, header, columns = [], ["when"], [case_frames.time_ns]
    for index, pmu in enumerate(case_site.spec.pmu):
        own = np.flatnonzero(case_site.channels.pmu == index)
        mapping = {case_site.channels.labels[c]: (f"x{c}", f"y{c}") for c in own}
        pmus.append(
            pmu.model_dump()
            | {
                "channels": mapping,
                "rectangular": True,
                "pt_ratio": 120,
                "ct_ratio": 20,
                "voltage": "line-to-line-magnitude",
            }
        )
        for c in own:
            values = case_frames.phasors[:, c].astype(complex) / (
                120e3 / 3**0.5 if case_site.channels.is_voltage[c] else 20
            )
            header, columns = [*header, f"x{c}", f"y{c}"], [*columns, values.real, values.imag]
    site = changed(case_site, pmu=pmus, recording={"voltage_unit": "kV", "time_column": "when"})
    path = write_csv(tmp_path / "t.csv", header, zip(*columns, strict=True))
    assert_same(truephase.read_frames(site, path), case_frames)
    truephase.correct(site, path, out=tmp_path / "out")
    repaired = truephase.read_frames(site, tmp_path / "out/corrected.csv")
    turned = np.angle(case_frames.phasors * np.conj(repaired.phasors))[30:]
    assert np.nanmax(np.abs(turned - 0.5 * (site.channels.pmu == 2))) < 0.01
    assert json.loads((tmp_path / "out/summary.json").read_text())["counts"]["frames"] == 80
