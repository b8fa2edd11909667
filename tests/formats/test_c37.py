import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from recordings import data_frames, tcp_packets, write_capture
from support import rows_of, shared, tshark

import truephase
from truephase.arrays import wrap
from truephase.formats.c37 import framing
from truephase.formats.c37.config import (
    Analog,
    Config,
    ConfigDecoder,
    Digital,
    Phasor,
    Station,
    encode_config,
)
from truephase.formats.c37.data import DataCodec
from truephase.formats.c37.framing import Command, FrameError, Kind, Splitter, encode_frame
from truephase.formats.c37.receiver import Receiver
from truephase.formats.files import open_input
from truephase.formats.recordings.captures import capture_streams

NAMES = st.text("ABC xyz-019", max_size=16).map(str.strip)
STATIONS = st.builds(
    Station,
    name=NAMES,
    id_code=st.integers(0, 65535),
    phasors=st.lists(
        st.builds(Phasor, NAMES, st.booleans(), st.sampled_from([0.25, 1.0, 8.0])), max_size=5
    ).map(tuple),
    analogs=st.lists(st.builds(Analog, NAMES), max_size=2).map(tuple),
    digitals=st.lists(
        st.builds(Digital, st.tuples(*[st.just("bit")] * 16), st.integers(0, 2**32 - 1)), max_size=2
    ).map(tuple),
    nominal_hz=st.sampled_from([50, 60]),
    polar=st.booleans(),
    float_phasors=st.booleans(),
    float_analogs=st.booleans(),
    float_frequency=st.booleans(),
    changes=st.integers(0, 65535),
)
CONFIGS = st.builds(
    Config,
    st.integers(0, 65535),
    st.lists(STATIONS, min_size=1, max_size=4).map(tuple),
    st.integers(-10, 240),
    st.sampled_from([10**6, 2**24 - 1]),
)
SIMPLE = DataCodec(Config(7, (Station("S", 1, (Phasor("VA"),)),), 30))
TIMES = 1_700_000_000 * 10**9 + np.arange(40) * 25_000_000
FRAMES = data_frames(SIMPLE, TIMES, np.arange(1, 41)[:, None] * 1j)


def received(stream, size):
    receiver = Receiver()
    runs = [
        run for at in range(0, len(stream), size) for run in receiver.feed(stream[at : at + size])
    ]
    return [codec.decode(b"".join(frames)) for codec, frames in runs + receiver.finish()], receiver


def sample_phasors(config, seed):
    random, scale = (
        np.random.default_rng(seed),
        np.array([p.scale for s in config.stations for p in s.phasors]),
    )
    shape = (TIMES.size, scale.size)
    return (
        random.uniform(5000, 32000, shape) * scale * np.exp(1j * random.uniform(-3.14, 3.14, shape))
    )


@given(
    CONFIGS,
    st.sampled_from([Kind.CFG1, Kind.CFG2, Kind.CFG3]),
    st.integers(40, 3000),
    st.integers(0, 99),
)
def test_any_configuration_and_its_data_round_trip_however_they_are_cut(config, kind, size, seed):
    stations = [
        replace(own, scales_floats=own.float_phasors and any(p.scale != 1 for p in own.phasors))
        for own in config.stations
    ]
    config = replace(config, stations=tuple(stations)) if kind == Kind.CFG3 else config
    codec, phasors = DataCodec(config), sample_phasors(config, seed)
    phasors[3] = np.nan
    stream = encode_config(config, kind, most_bytes=size) + b"".join(
        data_frames(codec, TIMES, phasors, 0x0200)
    )
    blocks, receiver = received(stream, size // 7)
    assert receiver.codecs[config.id_code].config == config
    found = np.concatenate([block.magnitude * np.exp(1j * block.angle_rad) for block in blocks])
    np.testing.assert_allclose(found, phasors, rtol=2e-4)
    assert np.abs(np.concatenate([block.time_ns for block in blocks]) - TIMES).max() < 60
    assert (blocks[0].stat == 0x0200).all() and (blocks[0].rocof_hz_per_s == 0.25).all()


def tshark_frames(path):
    """Return each data frame's milliseconds, magnitudes, angles and frequencies, by tshark."""
    frames = []
    for text in tshark(path, "-O", "synphasor").split("IEEE C37.118 Synchrophasor Protocol, ")[1:]:
        if text.startswith("Data Frame"):
            phasors = np.array(
                re.findall(r'Phasor #\d+: ".*?", *([\d.]+)[VA] \u2220 *([-\d.]+)', text), float
            ).reshape(-1, 2)
            second = int(re.search(r"SOC time stamp: .*:(\d\d)\.", text)[1])
            milliseconds = 1000 * second + float(
                re.search(r"Fraction of second: ([\d.]+)", text)[1]
            )
            hertz = [
                float(own) for own in re.findall(r"[aA]ctual frequency(?: value)?: ([\d.]+)", text)
            ]
            frames.append((milliseconds, *phasors.T, hertz))
    return frames


def assert_shows(theirs, blocks):
    ours = [block[row : row + 1] for block in blocks for row in range(len(block))]
    assert len(ours) == len(theirs) > 0
    for own, (milliseconds, magnitude, angle, hertz) in zip(ours, theirs, strict=True):
        assert own.time_ns[0] % 60_000_000_000 / 1e6 == pytest.approx(milliseconds, abs=0.01)
        assert np.abs(own.magnitude[0] - magnitude).max() <= 0.001 + 1e-7 * magnitude.max()
        assert np.abs(wrap(own.angle_rad[0] - np.radians(angle))).max() <= np.radians(0.001)
        assert own.frequency_hz[0] == pytest.approx(hertz, abs=0.001)


@pytest.mark.parametrize(
    ("name", "count"), [("1PMU_TCP", 252), ("1PMU_UDP", 356), ("4in1PMU_TCP", 1342)]
)
def test_every_frame_of_the_real_captures_decodes_as_in_tshark(name, count):
    path = shared(f"captures/C37.118_{name}.pcap")
    blocks = [
        s.codec.decode(raw) for s in capture_streams(open_input(path)) for _, raw in s.raw_blocks()
    ]
    assert sum(map(len, blocks)) == count
    assert_shows(tshark_frames(path), blocks)


def test_the_bare_stream_decodes_as_in_tshark(tmp_path):
    path = shared("captures/PhasorToolBox_stream.bin")
    blocks, _ = received(path.read_bytes(), 4096)
    assert_shows(
        tshark_frames(
            write_capture(tmp_path / "c.pcap", tcp_packets(path.read_bytes(), sequence=1))
        ),
        blocks,
    )
    converted = truephase.convert(path, tmp_path / "t.csv")
    assert converted.rows == 1342 and "STAT" not in repr(converted)
    first = rows_of(tmp_path / "t.csv")[0]
    assert (float(first["PMU1.VA.mag"]), float(first["PMU1.VA.ang"])) == pytest.approx(
        (100.062, -89.973), abs=1e-3
    )


@pytest.mark.parametrize("kind", [Kind.CFG2, Kind.CFG3])
def test_tshark_decodes_what_we_encode(tmp_path, kind):
    adjustment = 0.5 * (kind == Kind.CFG3)
    phasors = (Phasor("VA", False, 1.5, adjustment), Phasor("IA", True, 0.01))
    stations = tuple(
        Station(
            f"S{k}",
            k,
            # tshark passes over the adjustment of floats, which should declare none.
            tuple(replace(own, adjustment_rad=0) for own in phasors) if k & 2 else phasors,
            (Analog("A"),),
            (Digital(),),
            50,
            bool(k & 1),
            bool(k & 2),
            k > 1,
            k > 1,
        )
        for k in range(4)
    )
    codec = DataCodec(Config(9, stations, 40))
    frames = data_frames(codec, TIMES, sample_phasors(codec.config, 0))
    others = framing.encode_header("truephase", 9) + b"".join(
        framing.encode_command(own, 9) for own in Command
    )
    path = write_capture(
        tmp_path / "c.pcap",
        tcp_packets(others + encode_config(codec.config, kind) + b"".join(frames), sequence=1),
    )
    assert_shows(tshark_frames(path), [codec.decode(b"".join(frames))])
    fields = tshark(path, "-T", "fields", "-e", "synphasor.checksum.status")
    assert re.findall(r"\d", fields) == ["1"] * 48
    assert "Malformed" not in tshark(path)


def test_commands_headers_and_the_check_word():
    assert framing.check_word(b"123456789") == 0x29B1  # The check value of CRC-CCITT from 0xFFFF.
    assert [framing.decode_command(framing.encode_command(own, 1)) for own in Command] == [
        1,
        2,
        3,
        4,
        5,
        6,
    ]
    assert [own.name for own in Command] == ["OFF", "ON", "HEADER", "CFG1", "CFG2", "CFG3"]
    assert framing.decode_header(framing.encode_header("hello", 1)) == "hello"


def decoded(station, payload, fraction=0):
    frame = bytearray(encode_frame(Kind.DATA, 1, bytes.fromhex(payload), second=1000))
    frame[10:14] = fraction.to_bytes(4)
    return DataCodec(Config(1, (station,), 30)).decode(bytes(frame))


def test_integer_words_by_hand():
    station = Station(
        "S",
        1,
        (Phasor("V", scale=0.5), Phasor("I", True, 2.0)),
        float_phasors=False,
        float_frequency=False,
    )
    block = decoded(station, "0000 FFFF D8F0 0001 8000 FF9C 0064", 0x7F000000 | 250_000)
    assert (block.magnitude[0, 0], block.angle_rad[0, 0]) == (32767.5, -1.0)
    assert np.isnan(block.magnitude[0, 1])
    assert (block.frequency_hz[0, 0], block.rocof_hz_per_s[0, 0]) == (59.9, 1.0)
    assert (block.time_ns[0], block.time_quality[0]) == (1000_250_000_000, 0x7F)
    block = decoded(replace(station, polar=False), "0000 0003 FFFC 8000 8000 0000 0000")
    assert block.magnitude[0, 0] == 2.5 and np.isnan(block.magnitude[0, 1])
    assert b"\x00\x00\xc3\x50\x01\x03\x0d\x40" in encode_config(Config(1, (station,), 30))


@pytest.mark.parametrize(("word", "hertz"), [("426F0000", 59.75), ("BE800000", 59.75)])
def test_cfg2s_floats_are_not_scaled_and_float_frequency_may_be_absolute_or_not(word, hertz):
    block = decoded(
        Station("S", 1, (Phasor("V", scale=9.0, adjustment_rad=1.0),)),
        f"0000 42C80000 3F000000 {word} 00000000",
    )
    assert (block.magnitude[0, 0], block.angle_rad[0, 0], block.frequency_hz[0, 0]) == (
        100,
        -0.5,
        hertz,
    )


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_data_before_its_configuration_and_a_change_in_mid_stream(size):
    wider = DataCodec(Config(7, (Station("S", 1, (Phasor("VA"), Phasor("VB"))),), 30))
    later = data_frames(wider, TIMES + 10**9, np.ones((40, 2)))
    stream = [
        *FRAMES[:5],
        encode_config(SIMPLE.config),
        *FRAMES[5:],
        *later[:3],
        encode_config(wider.config),
        *later[3:],
    ]
    blocks, receiver = received(b"".join(stream), size)
    assert [sum(len(b) for b in blocks if b.magnitude.shape[1] == width) for width in (1, 2)] == [
        40,
        40,
    ]
    assert not receiver.skipped


@given(
    st.integers(1, 30),
    st.integers(0, len(FRAMES[0]) - 1),
    st.integers(1, 255),
    st.binary(max_size=60),
    st.integers(1, 500),
)
def test_one_damaged_frame_and_garbage_cost_that_frame_alone(frame, at, flip, garbage, size):
    damaged = bytearray(FRAMES[frame])
    damaged[at] ^= flip
    stream, splitter = (
        b"".join([*FRAMES[:frame], damaged, garbage, *FRAMES[frame + 1 :]]),
        Splitter(),
    )
    found = [
        own
        for start in range(0, len(stream), size)
        for own in splitter.feed(stream[start : start + size])
    ]
    assert found == FRAMES[:frame] + FRAMES[frame + 1 :]
    assert (splitter.bad_frames, splitter.skipped_bytes) == (1, len(damaged) + len(garbage))


def test_garbage_that_claims_huge_frames_is_checked_only_so_much(monkeypatch):
    checked = []
    monkeypatch.setattr(framing, "check_word", lambda data: checked.append(len(data)) or 1)
    assert Splitter().feed(b"\xaa\x01\xff\xf0" * 100_000) == []
    assert sum(checked) < 10 << 20


@given(CONFIGS, st.sampled_from([Kind.CFG2, Kind.CFG3]), st.data())
def test_a_malformed_configuration_with_a_good_check_word_is_an_error_or_a_configuration(
    config, kind, data
):
    body = bytearray(framing.payload_of(encode_config(config, kind)))
    body[data.draw(st.integers(0, len(body) - 1))] = data.draw(st.integers(0, 255))
    frame = encode_frame(
        kind, 1, bytes(body[: data.draw(st.integers(0, len(body)) | st.just(len(body)))])
    )
    try:
        found = ConfigDecoder().feed(frame)
    except FrameError as error:
        assert "again" in str(error) or "device" in str(error)
    else:
        assert found is None or found.stations


def test_a_lost_cfg3_fragment_is_counted():
    config = Config(1, (Station("a long name, as CFG-3 allows it", 1, (Phasor("VA"),) * 9),), 30)
    first, _, *rest = Splitter().feed(encode_config(config, Kind.CFG3, most_bytes=60))
    _, receiver = received(b"".join([first, *rest]), 100)
    assert receiver.skipped["malformed configuration frames"] and not receiver.codecs


def test_cfg3_scales_floats_with_a_warning(tmp_path):
    """The frames are built by hand: 120 V, with a scale of 120 and an adjustment of 0.25 rad."""
    station = b"\x01S\x00\x01" + bytes(16) + bytes.fromhex("000F 0001 0000 0000") + b"\x02VA"
    station += bytes.fromhex("0000 04 00 42F00000 3E800000") + bytes(21) + bytes(4)
    config = encode_frame(Kind.CFG3, 1, bytes.fromhex("0000 000F4240 0001") + station + b"\0\1")
    payload = bytes.fromhex("0000 42F00000 3F000000 42700000 00000000")
    data = [encode_frame(Kind.DATA, 1, payload, second=1_700_000_000 + k) for k in range(9)]
    (tmp_path / "s.bin").write_bytes(config + b"".join(data))
    warnings = truephase.convert(tmp_path / "s.bin", tmp_path / "s.csv").warnings
    first = rows_of(tmp_path / "s.csv")[0]
    assert float(first["S.VA.mag"]) == 14400
    assert float(first["S.VA.ang"]) == pytest.approx(np.degrees(0.25))
    assert any("a scale for the floating-point S.VA" in text for text in warnings)
