"""Captures as networks deliver them, and COMTRADE records as historians write them."""

import struct
from dataclasses import replace

import dpkt
import numpy as np
import pytest
from meter_exports import zipped
from recordings import (
    data_frames,
    packet,
    site_codec,
    site_stream,
    udp_packets,
    write_capture,
    write_comtrade,
)
from support import changed, tshark

import truephase
from truephase import Frames
from truephase.formats.c37.config import encode_config
from truephase.formats.c37.data import DataCodec
from truephase.formats.c37.framing import Kind, check_word
from truephase.formats.recordings.recording import Recording

ETHERNET = bytes(12)


def assert_same(found, expected, rtol=1e-5):
    assert np.abs(found.time_ns - expected.time_ns).max() < 1000
    np.testing.assert_allclose(found.phasors, expected.phasors, rtol=rtol)


def gre(flags, kind, inner):
    return [packet(struct.pack(">HH", flags, kind) + inner, host=50, p=47)]


def ipv6_fragments(frame):
    datagram = frame[34:]
    pieces = [(0, 1, datagram[:64]), (64, 0, datagram[64:])][::-1]
    ident = struct.pack(">I", check_word(datagram[:-2]))
    head = ETHERNET + b"\x86\xdd\x60\0\0\0"
    return [
        head
        + struct.pack(">HBB", 8 + len(data), 44, 64)
        + (bytes(15) + b"\1") * 2
        + struct.pack(">BxH", 17, at | more)
        + ident
        + data
        for at, more, data in pieces
    ]


WRAPPINGS = {
    "two VLAN tags": (1, lambda f: [ETHERNET + b"\x88\xa8\0\1\x81\0\0\2" + f[12:]]),
    "HSR, both ways round": (
        1,
        lambda f: [ETHERNET + b"\x89\x2f" + struct.pack(">HH", len(f) - 8, 1) + f[12:]] * 2,
    ),
    "MPLS": (1, lambda f: [ETHERNET + b"\x88\x47\0\1\1\x40" + f[14:]]),
    "GRE with a key": (1, lambda f: gre(0x2000, 0x0800, bytes(4) + f[14:])),
    "ERSPAN I": (1, lambda f: gre(0, 0x88BE, f)),
    "ERSPAN II": (1, lambda f: gre(0x1000, 0x88BE, bytes(4) + b"\x10" + bytes(7) + f)),
    "ERSPAN III": (1, lambda f: gre(0x1000, 0x22EB, bytes(4) + b"\x20" + bytes(11) + f)),
    "VXLAN": (1, lambda f: udp_packets([b"\x08" + bytes(7) + f], port=4789, host=50)),
    "Linux cooked with a tag": (
        113,
        lambda f: [b"\0\0\0\1\0\6" + bytes(8) + b"\x81\0\0\2" + f[12:]],
    ),
    "IPv6 fragments": (1, ipv6_fragments),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_tags_tunnels_and_fragments(case_site, case_frames, tmp_path, wrapping):
    link, wrap = WRAPPINGS[wrapping]
    packets = [
        own for frame in udp_packets(site_stream(case_site, case_frames)) for own in wrap(frame)
    ]
    path = write_capture(tmp_path / "c", packets, linktype=link)
    assert_same(truephase.read_frames(case_site, path), case_frames)


def test_tshark_finds_the_frames_in_those_wrappings(case_site, case_frames, tmp_path):
    frames = udp_packets(site_stream(case_site, case_frames[:1]))
    wraps = [wrap for name, (link, wrap) in WRAPPINGS.items() if link == 1 and "HSR" not in name]
    path = write_capture(
        tmp_path / "c", [own for wrap in wraps for frame in frames for own in wrap(frame)]
    )
    assert len(tshark(path, "-Y", "synphasor").splitlines()) == 2 * len(wraps)


def test_every_interface_of_a_pcapng_file_is_read_or_counted(case_site, case_frames, tmp_path):
    blocks = [dpkt.pcapng.SectionHeaderBlockLE()]
    blocks += [dpkt.pcapng.InterfaceDescriptionBlockLE(linktype=link) for link in (1, 101, 147)]
    for interface, pmus in enumerate(([0, 1, 2], [3, 4, 5], [0])):
        for frame in udp_packets(site_stream(case_site, case_frames, pmus), host=interface + 1):
            blocks.append(
                dpkt.pcapng.EnhancedPacketBlockLE(
                    iface_id=interface, pkt_data=frame[14 * bool(interface) :]
                )
            )
    (tmp_path / "c").write_bytes(b"".join(map(bytes, blocks)))
    recording = Recording(case_site, tmp_path / "c")
    assert_same(Frames.joined(list(recording.frames())), case_frames)
    assert +recording.notes.dropped_rows == {"packets of link type 147, which is not read": 81}


def senders(site, frames, change=lambda pmu, station: station, shift_ns=0):
    """Return each PMU's frames, as it would send them alone under ID code 1."""
    streams = []
    for pmu in range(len(site.pmu_names)):
        codec, carried = site_codec(site, [pmu])
        codec = DataCodec(replace(codec.config, stations=(change(pmu, codec.config.stations[0]),)))
        times = frames.time_ns + shift_ns * (pmu == 1)
        streams.append(
            [
                encode_config(codec.config, Kind.CFG3),
                *data_frames(codec, times, frames.phasors[:, carried]),
            ]
        )
    return streams


def captured(path, streams):
    rows = zip(*(udp_packets(own, host=k + 1) for k, own in enumerate(streams)), strict=False)
    return write_capture(path, [own for row in rows for own in row])


def test_a_configuration_is_not_lent_to_another_device_with_its_id_code(
    case_site, case_frames, tmp_path
):
    streams = senders(case_site, case_frames)
    streams[3].insert(50, streams[3].pop(0))
    assert_same(truephase.read_frames(case_site, captured(tmp_path / "late", streams)), case_frames)
    streams[3][50] = b""
    recording = Recording(case_site, captured(tmp_path / "never", streams))
    assert not recording.carried[case_site.channels.pmu == 3].any()
    assert any("127.0.0.4 (ID code 1)" in text for text in recording.notes.warnings)


@pytest.mark.parametrize("key", ["id_code", "address"])
def test_stations_of_one_name_are_told_apart(case_site, case_frames, tmp_path, key):
    def alike(pmu, station):
        return replace(
            station, name="STATION A", id_code=station.id_code if key == "id_code" else 1
        )

    path = captured(tmp_path / "c", senders(case_site, case_frames, alike))
    shown = truephase.inspect(path).stations
    assert len(shown) == 6 and all(getattr(own, key) for own in shown)
    pmus = [
        pmu.model_dump() | {"id_code": own.id_code, "address": own.address}
        for pmu, own in zip(case_site.spec.pmu, shown, strict=True)
    ]
    assert_same(truephase.read_frames(changed(case_site, pmu=pmus), path), case_frames)


def test_stamps_off_the_grid_are_carried_onto_it(case_site, case_frames, tmp_path):
    def turning(lag_s):
        seconds = (case_frames.time_ns - case_frames.time_ns[0])[:, None] / 1e9 + lag_s
        phasors = case_site.channels.modelled * np.exp(2j * np.pi * 0.3 * seconds)
        return Frames(case_frames.time_ns, phasors)

    late = turning(0.04 * (case_site.channels.pmu == 1))
    recording = Recording(
        case_site, captured(tmp_path / "c", senders(case_site, late, shift_ns=40 * 10**6))
    )
    assert_same(Frames.joined(list(recording.frames())), turning(0))
    assert "P816 lie up to 40 ms off the reporting grid" in recording.notes.warnings[0]


def test_squeezed_fractions_are_named_and_accuse_nobody(case_site, case_frames, tmp_path):
    streams = senders(
        case_site, case_frames[:25], shift_ns=-(case_frames.time_ns[:25] % 10**9) * 3 // 4
    )
    result = truephase.correct(case_site, captured(tmp_path / "c", streams), out=tmp_path / "out")
    assert "P816 (its timestamps do not fit its rate)" in result.headline and not result.events
    assert any("do not fit DATA_RATE (10 a second)" in text for text in result.warnings)


def test_floats_in_kilovolts_follow_the_key_and_volts_do_not(case_site, case_frames, tmp_path):
    site = changed(case_site, recording={"voltage_unit": "kV"})
    for scale in (1e-3, 1):
        phasors = case_frames.phasors * np.where(site.channels.is_voltage, scale, 1)
        (tmp_path / "c").write_bytes(
            b"".join(site_stream(site, Frames(case_frames.time_ns, phasors)))
        )
        assert_same(truephase.read_frames(site, tmp_path / "c"), case_frames)


def test_formats_that_are_not_read_are_named(case_site, case_frames, tmp_path):
    bodies = [b"\xaa\x83" + own[2:-2] for own in site_stream(case_site, case_frames)[1:]]
    modern = [body + check_word(body).to_bytes(2) for body in bodies]
    old = [struct.pack(">IHH", 3_982_000_000 + k // 30, k % 30, 24) + bytes(16) for k in range(60)]
    for name, frames in (
        ("C37.118.2-2024", modern),
        ("IEEE 1344", old),
        ("HDF5", [b"\x89HDF\r\n\x1a\n"]),
    ):
        (tmp_path / "dump").write_bytes(b"".join(frames))
        paths = [tmp_path / "dump", write_capture(tmp_path / "c", udp_packets(frames))]
        for path in paths[: len(frames)]:
            with pytest.raises(truephase.InputError, match=name):
                truephase.inspect(path)


def edited(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


@pytest.mark.parametrize("form", ["ASCII", "BINARY32"])
def test_comtrade_times_are_checked_against_each_other(case_site, case_frames, tmp_path, form):
    frames = case_frames[np.r_[:30, 45:80]]
    path = write_comtrade(tmp_path / "r.cfg", case_site, frames, form=form, rates=[(10, 20)])
    edited(path, b":00.000000", b":00")
    recording = Recording(case_site, path)
    assert_same(Frames.joined(list(recording.frames())), frames)
    assert recording.notes.flags["samples beyond the declared count, which were read"] == 45
    assert "by up to 1.5 s" in recording.notes.warnings[0]


def test_comtrade_stamps_that_wrap(case_site, case_frames, tmp_path):
    frames = Frames(case_frames.time_ns[0] + np.arange(80) * 120 * 10**9, case_frames.phasors)
    path = write_comtrade(tmp_path / "r.cfg", case_site, frames, form="BINARY32")
    assert_same(truephase.read_frames(case_site, path), frames)


def test_comtrade_blanks_and_status_channels_even_in_an_archive(case_site, case_frames, tmp_path):
    rows = np.arange(80)
    status = {
        "P800_SYNC": rows >= 60,
        "P816:DTVLD": rows == 9,
        "P820 TSOK": rows != 3,
        "breaker": rows > 0,
    }
    path = write_comtrade(tmp_path / "r.cfg", case_site, case_frames, status=status)
    edited(path.with_suffix(".DAT"), b",99999", b",")
    members = {f"day/{own.name}": own.read_bytes() for own in sorted(tmp_path.iterdir())}
    (tmp_path / "a.zip").write_bytes(zipped(members))
    found, expected = (
        truephase.read_frames(case_site, tmp_path / "a.zip"),
        case_frames.phasors.copy(),
    )
    expected[60:, case_site.channels.pmu == 0] = expected[9, case_site.channels.pmu == 1] = np.nan
    assert_same(found, Frames(case_frames.time_ns, expected))
    assert found.unlocked[:, 2].tolist() == (rows == 3).tolist()
