"""Each way that devices send, and what subscribers get, over real sockets on loopback."""

import asyncio
import socket
import struct
import subprocess
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np
import pytest
from recordings import data_frames, site_codec, site_stream, tcp_packets, write_capture
from streams import command_frame
from support import tool

import truephase
from truephase.formats.c37.config import Analog, Config, Phasor, Station, encode_config
from truephase.formats.c37.data import DataCodec
from truephase.formats.c37.framing import Kind, encode_frame
from truephase.formats.c37.receiver import Receiver
from truephase.live.relay.roster import RelayMemory, Roster
from truephase.live.transport.addresses import Source
from truephase.live.transport.client import Client, Layouts, _Link
from truephase.live.transport.incoming import Incoming, Item
from truephase.live.transport.outgoing import Outgoing, Style, check_size
from truephase.live.transport.server import MAX_SUBSCRIBERS, StreamServer
from truephase.live.transport.stamps import StampWatch


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(type=kind) as own:
        own.bind(("127.0.0.1", 0))
        return own.getsockname()[1]


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)


def received(urls, device, count):
    """Run clients of `urls` beside the coroutine function `device`; return what they deliver."""
    got = []

    async def run():
        layouts = Layouts()

        def deliver(peer, codec, frames):
            got.extend((peer, codec.config, frame) for frame in frames)

        clients = [Client(Source.parse(url), deliver, layouts) for url in urls]
        tasks = [asyncio.create_task(own.run()) for own in clients]
        await until(lambda: all(own.problem != "nothing has come from it yet" for own in clients))
        await device()
        await until(lambda: len(got) >= count)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    asyncio.run(run())
    return got


def send_from(host, address, frames):
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.bind((host, 0))
        for frame in frames:
            own.sendto(frame, address)


def test_two_hosts_with_one_id_code_are_kept_apart(case_site, case_frames):
    port, streams = free_port(), [site_stream(case_site, case_frames[:20], [pmu]) for pmu in (1, 3)]

    async def devices():
        with ExitStack() as stack:
            sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in streams]
            for k, own in enumerate(sockets):
                own.bind((f"127.0.0.{k + 2}", 0))
            for pair in zip(*streams, strict=True):
                for own, frame in zip(sockets, pair, strict=True):
                    own.sendto(frame, ("127.0.0.1", port))

    got = received([f"udp://127.0.0.1:{port}?listen"], devices, 40)
    for name, stream in zip(("P816", "P836"), streams, strict=True):
        assert [frame for _, config, frame in got if config.stations[0].name == name] == stream[1:]


@pytest.mark.parametrize("as_two_sources", [False, True])
def test_commands_over_tcp_with_data_over_udp(case_site, case_frames, as_two_sources):
    (config, *data), port = site_stream(case_site, case_frames[:30]), free_port()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"tcp://127.0.0.1:{listener.getsockname()[1]}"

        async def device():
            reader, writer = await asyncio.open_connection(sock=listener.accept()[0])
            writer.write(config)
            while (await reader.readexactly(18))[15] != 2:
                pass
            send_from("127.0.0.1", ("127.0.0.1", port), data)
            held.append(writer)

        held, urls = (
            [],
            [url, f"udp://127.0.0.1:{port}?listen"] if as_two_sources else [f"{url}?data={port}"],
        )
        assert [own[2] for own in received(urls, device, 30)] == data


def test_a_saved_configuration_serves_a_device_that_sends_none(case_site, case_frames, tmp_path):
    (config, *data), port = site_stream(case_site, case_frames[:10]), free_port()
    (tmp_path / "pmu.cfg2").write_bytes(config)

    async def device():
        send_from("127.0.0.1", ("127.0.0.1", port), data)

    url = f"udp://127.0.0.1:{port}?listen&config={tmp_path / 'pmu.cfg2'}"
    assert [own[2] for own in received([url], device, 10)] == data


def test_a_multicast_group_on_the_loopback_interface(case_site, case_frames):
    stream, port = site_stream(case_site, case_frames[:10]), free_port()

    async def device():
        with socket.socket(type=socket.SOCK_DGRAM) as own:  # Nothing leaves the loopback interface.
            own.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
            own.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
            for frame in stream:
                own.sendto(frame, ("239.255.4.7", port))

    got = received([f"udp://239.255.4.7:{port}?listen&interface=127.0.0.1"], device, 10)
    assert [own[2] for own in got] == stream[1:]


def test_a_device_that_dials_in(case_site, case_frames):
    (config, *data), port = site_stream(case_site, case_frames[:10]), free_port(socket.SOCK_STREAM)

    async def device():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        assert (await reader.readexactly(18))[15] == 5
        writer.write(config + b"".join(data))
        await reader.readexactly(18)
        writer.close()

    assert [own[2] for own in received([f"tcp://127.0.0.1:{port}?listen"], device, 10)] == data


def test_a_change_that_only_the_second_station_announces_is_asked_for(case_site, case_frames):
    codec, carried = site_codec(case_site, [0, 1])
    second = replace(codec.config.stations[1], phasors=codec.config.stations[1].phasors[::-1])
    changed = replace(codec.config, stations=(codec.config.stations[0], second))
    stat = np.array([[0, 0]] * 5 + [[0, 0x400]] * 5)
    data = data_frames(codec, case_frames.time_ns[:10], case_frames.phasors[:10, carried], stat)
    with socket.create_server(("127.0.0.1", 0)) as listener:

        async def device():
            reader, writer = await asyncio.open_connection(sock=listener.accept()[0])
            writer.write(encode_config(codec.config))
            while (await reader.readexactly(18))[15] != 2:
                pass
            writer.write(b"".join(data[:6]))
            assert (await reader.readexactly(18))[15] == 5
            writer.write(encode_config(changed) + b"".join(data[6:]))
            await writer.drain()
            held.append(writer)

        held = []
        got = received([f"tcp://127.0.0.1:{listener.getsockname()[1]}"], device, 10)
    assert got[-1][1] == changed


def bound_channels(site, config, url="tcp://127.0.0.1:1"):
    return Roster("test", RelayMemory(), site, None).bind(config, Source.parse(url), "")


def test_stations_are_chosen_by_id_code(case_site):
    config = site_codec(case_site)[0].config
    chosen = bound_channels(case_site, config, "tcp://127.0.0.1:1?stations=2,4")
    assert {name[:4] for name in chosen} == {"P816", "P836"}
    alike = replace(config, stations=tuple(replace(s, name="STATION A") for s in config.stations))
    site = truephase.load_site({"pmu": [{"name": "a", "id_code": 5}, {"name": "b", "id_code": 2}]})
    bound = bound_channels(site, alike)
    assert (bound["a.VA"], bound["b.VA"]) == (20, 6)


def test_idle_subscribers_make_way_and_udp_output_describes_itself(case_site, case_frames):
    codec, _ = site_codec(case_site)
    data = site_stream(case_site, case_frames[:3])[1:]

    async def run(target):
        server = StreamServer(1)
        host, port = (await server.open("127.0.0.1:0", "")).split(":")
        await server.open(f"udp://127.0.0.1:{target.getsockname()[1]}", "")
        server.configure(codec.config)
        links = [await asyncio.open_connection(host, port) for _ in range(MAX_SUBSCRIBERS + 1)]
        links[-1][1].write(command_frame(2))
        await until(lambda: server.backlogs)
        server.send(b"".join(data), codec.frame_size)
        assert await links[-1][0].readexactly(codec.frame_size) == data[0] and server.dropped == 1
        await server.close()
        for _, writer in links:
            with suppress(OSError):
                writer.close()

    with socket.socket(type=socket.SOCK_DGRAM) as target:
        target.bind(("127.0.0.1", 0))
        asyncio.run(run(target))
        [(own, frames)] = Receiver().feed(b"".join(target.recv(1 << 16) for _ in range(4)))
    assert frames == data and own.config.stations[0].name == "P800"


LONG = ("Riverside substation north", "Riverside substation south")


def test_tshark_finds_what_a_concentrator_relies_on(tmp_path):
    site = truephase.load_site(
        {"pmu": [{"name": n, "station": f"S{k}"} for k, n in enumerate(LONG)]}
    )
    filtered = Phasor("IB", True, modifications=0x40)
    phasors = (*(Phasor(f"V{p}") for p in "ABC"), filtered, Phasor("V1"))
    place = {"description": struct.pack(">fffcii", 37.25, -122.5, 88, b"P", 33333, 16667)}
    stations = tuple(
        Station(f"S{k}", 801 + k, phasors, (Analog("oil", 0, (0.5, -40.0)),), **place)
        for k in range(2)
    )
    codec, key = DataCodec(Config(9, stations, 30)), ("", "", 9)
    [frame] = data_frames(codec, np.array([1767614400 * 10**9]), np.full((1, 10), 7200j))
    incoming = Incoming(
        site, {key: codec}, {key: bound_channels(site, codec.config)}, Style(repairs=True)
    )
    _, block, _ = incoming.decode(
        [(1767614400 * 10**9, {key: Item(codec, frame, 1767614400 * 10**9, StampWatch(10**8))})]
    )
    server = StreamServer(1)
    server.configure(codec.config)
    server.configure(incoming.outgoing.codec.config)
    assert server.has_just_changed

    def decoded(kind):
        stream = server.described(kind) + incoming.outgoing.codec.encode(block)
        capture = write_capture(tmp_path / "published.pcap", tcp_packets(stream))
        return subprocess.run(
            [tool("tshark"), "-n", "-V", "-r", capture], capture_output=True, text=True
        ).stdout

    modern = decoded(Kind.CFG3)
    for said in (
        "Phase A",
        "Phase B",
        "Phase C",
        "Positive sequence",
        "801",
        "802",
        "0.5",
        "-40",
        "7200.0",
        "PMU Latitude: 37.25",
        "Service class: Protection",
        "window length: 33333",
        "Phasor phase adjusted for calibration",
        "Filtered without changing sampling",
    ):
        assert said in modern
    assert "Zero sequence" not in modern and "hange count: 1" in modern
    assert all(f"Riverside su~{number}" in decoded(Kind.CFG2) for number in (1, 2))


def test_a_stream_too_large_for_cfg2_is_said_at_the_start_and_served_as_cfg3(caplog):
    site = truephase.load_site({"pmu": [{"name": f"P{k}"} for k in range(440)]})
    check_size(site)
    assert "CFG-3 instead" in caplog.text
    server, receiver = StreamServer(1), Receiver()
    server.configure(Outgoing(site, np.ones(2640, bool), 30, Style()).codec.config)
    receiver.feed(server.described(Kind.CFG2))
    assert len(receiver.codecs[1].config.stations) == 440


def test_frames_of_version_3_are_named_and_are_not_damaged():
    client = Client(Source.parse("tcp://127.0.0.1:1"), None, Layouts())
    _Link(client, "127.0.0.1", "", None).receive(
        encode_frame(Kind.DATA, 1, bytes(30), version=3) * 3
    )
    assert "version 3 (IEEE C37.118.2-2024)" in client.why_silent and not client.counts["damaged"]


@pytest.mark.parametrize(("query", "words"), [("", [5, 5, 6]), ("?cfg=3", [6, 6, 5])])
def test_a_source_is_asked_for_the_configuration_that_it_prefers(query, words):
    sent, client = [], Client(Source.parse(f"tcp://127.0.0.1:1{query}"), None, Layouts())
    link = _Link(client, "127.0.0.1", "", sent.append)
    for _ in words:
        link.ask()
    assert [frame[15] for frame in sent] == words
