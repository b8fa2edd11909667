"""The monitor in real time on a flawed feeder, under seeded faults and attacks, on loopback.

This process plays six PMUs, the subscriber and the webhook. Usage: soak.py [SECONDS [SEED]]

`soak.py sequences FIRST LAST` instead runs the random sequences of `tests/sequences.py` with those
seeds, in simulated time.
"""

import csv
import heapq
import http.server
import json
import logging
import re
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import common
import numpy as np
import psutil
from stream import device_streams

import truephase
from truephase.formats.c37.framing import Command, check_word, encode_command
from truephase.formats.c37.receiver import Receiver
from truephase.formats.recordings.rewriting import polar, write_standard
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record

RATE, SLOT_S, LEARNING_S = 30, 30, 90
FAULTS = (
    "stray", "stamps", "stamps", "dropout", "reference out", "slow network", "capacitor", "short",
    "webhook down", "kill analysis", "hang analysis", "kill storage", "SIGHUP",
)  # fmt: skip


def plan(site: truephase.Site, seconds: float, seed: int) -> tuple[list, dict]:
    """Return (fault, start, PMU, size) for each slot, and the scenario's own part of them."""
    random = np.random.default_rng(seed)
    starts = np.arange(LEARNING_S, seconds - SLOT_S, SLOT_S) + random.uniform(0, 1)
    kinds = np.concatenate([random.permutation(FAULTS) for _ in starts])
    jumps = [1 / RATE, 2 / RATE, 1, -0.5, -1, 5, 3600]
    faults = [
        (k, t, int(random.integers(1, 3)), random.choice(jumps))
        for k, t in zip(kinds, starts, strict=False)
    ]
    sizes = ({"offset_rad": 0.9}, {"offset_rad": -0.015}, {"ramp_us_per_s": 3}, {"offset_rad": 0.1})
    attacks = [
        {"pmu": site.pmu_names[3 + k % 3], "start_s": start + 8, "end_s": start + 53} | sizes[k % 4]
        for k, start in enumerate(starts[:-2:3])
    ]
    shorts = [
        {"node": "830.1", "start_s": t, "end_s": t + 0.2} for k, t, *_ in faults if k == "short"
    ]
    opened = [t for kind, t, *_ in faults if kind == "capacitor"]
    operations = [
        {"element": "Capacitor.c848", "at_s": t, "value": k % 2} for k, t in enumerate(opened)
    ]
    return faults, {"attacks": attacks, "short_circuits": shorts, "operations": operations}


def sendings(frames: truephase.Frames, streams: list, faults: list):
    """Return (when, PMU, bytes) in order, and frames by PMUs: which are sent."""
    seconds = np.arange(len(frames)) / RATE
    sent, ahead_s, delay_s = np.zeros((3, len(frames), len(streams)))
    sent = sent == 0
    for kind, start, pmu, size in faults:
        first = int(start * RATE)
        if kind == "stray":
            ahead_s[first : first + 5] = 40
        elif kind == "stamps":
            ahead_s[first : first + 12 * RATE, pmu] = size
        elif kind in ("dropout", "reference out"):
            sent[
                first : first + RATE * (3 if kind == "dropout" else 20), 3 * (kind == "dropout")
            ] = False
        elif kind == "slow network":
            delay_s[first : first + 10 * RATE, pmu] = 0.15

    def own(pmu: int):
        due = np.maximum.accumulate(seconds + delay_s[:, pmu])
        for row in np.flatnonzero(sent[:, pmu]).tolist():
            frame = bytearray(streams[pmu][1][row].tobytes())
            second, micro = divmod(
                round(int(frames.time_ns[row]) / 1000 + 1e6 * ahead_s[row, pmu]), 10**6
            )
            frame[6:14] = second.to_bytes(4) + micro.to_bytes(4)
            yield due[row], pmu, bytes(frame[:-2]) + check_word(frame[:-2]).to_bytes(2)

    return list(heapq.merge(*map(own, range(len(streams))))), sent


def subscribe(address: str, blocks: list) -> None:
    host, port = address.split(":")
    with socket.create_connection((host, int(port))) as connection:
        connection.sendall(encode_command(Command.CFG2, 1) + encode_command(Command.ON, 1))
        receiver = Receiver()
        while data := connection.recv(1 << 20):
            blocks += [codec.decode(b"".join(own)) for codec, own in receiver.feed(data)]


def webhook(posts: list, state: dict) -> http.server.HTTPServer:
    class Hook(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body, is_up = (
                self.rfile.read(int(self.headers["Content-Length"])),
                time.monotonic() > state["down until"],
            )
            posts.extend([json.loads(body)] * is_up)
            self.send_response(204 if is_up else 503)
            self.end_headers()

        def log_message(self, *arguments):
            pass

    server = http.server.HTTPServer(("127.0.0.1", 0), Hook)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server


def inflict(kind: str, monitor: subprocess.Popen, state: dict) -> None:
    helpers = {
        own.cmdline()[-1]: own for own in psutil.Process(monitor.pid).children() if own.cmdline()
    }
    if kind == "webhook down":
        state["down until"] = time.monotonic() + 25
    elif kind == "SIGHUP":
        monitor.send_signal(signal.SIGHUP)
    elif kind.startswith(("kill", "hang")):
        helpers[kind[5:]].send_signal(signal.SIGKILL if kind[0] == "k" else signal.SIGSTOP)


def play(
    monitor: subprocess.Popen,
    listeners: list,
    streams: list,
    queue: list,
    faults: list,
    state: dict,
):
    links, due = [None] * len(listeners), list(faults)
    started = None
    for when, pmu, frame in queue:
        for index, own in enumerate(listeners):  # The monitor dials again after a silence.
            if select.select([own], [], [], 0 if started else 60)[0]:
                links[index] = own.accept()[0]
                links[index].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                links[index].sendall(streams[index][0])
        started = started or time.monotonic() + 0.5
        time.sleep(max(started + when - time.monotonic(), 0))
        if due and due[0][1] <= when:
            inflict(due.pop(0)[0], monitor, state)
        with suppress(OSError):
            links[pmu].sendall(frame)
    time.sleep(3)


def clock_events(path: Path) -> list[dict]:
    with path.open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if row["kind"] == "spoofed"]


def main(seconds: float = 900, seed: float = 0) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "site.toml").write_text(common.site_text("ieee34", exact=False))
        site = truephase.load_site(folder / "site.toml")
        faults, happenings = plan(site, seconds, int(seed))
        settings = {"seconds": seconds, "rate": RATE, "solve_every_s": 5, "seed": int(seed)}
        run = record(site, truephase.make_scenario(**FLAWS | settings | happenings)).run
        frames, streams = run.frames, list(device_streams(site, run.frames, 6, RATE))
        queue, sent = sendings(frames, streams, faults)
        listeners = [socket.create_server(("127.0.0.1", 0)) for _ in streams]
        posts, blocks, state = [], [], {"down until": 0}
        hook = webhook(posts, state)
        line = [sys.executable, "-m", "truephase", "monitor", site.path, "--out", folder / "live"]
        line += ["--publish", "127.0.0.1:0", "--webhook", f"http://127.0.0.1:{hook.server_port}/"]
        line += ["--source", *(f"tcp://127.0.0.1:{own.getsockname()[1]}" for own in listeners)]
        with (
            (folder / "log").open("w") as log,
            subprocess.Popen(line, stdout=subprocess.PIPE, stderr=log, text=True) as monitor,
        ):
            try:
                address = re.search(r"on (\S+)", monitor.stdout.readline())[1]
                threading.Thread(target=subscribe, args=(address, blocks), daemon=True).start()
                play(monitor, listeners, streams, queue, faults, state)
            finally:
                monitor.terminate()
        logged = re.findall(r"ALARM (\w+): '.*?' (\w+)", (folder / "log").read_text())
        received = truephase.Frames(
            frames.time_ns, np.where(sent[:, site.channels.pmu], frames.phasors, np.nan)
        )
        write_standard(folder / "pmu.parquet", site.channel_names, polar([received]))
        truephase.correct(site, folder / "pmu.parquet", out=folder / "batch")
        live, batch = (clock_events(folder / own / "events.csv") for own in ("live", "batch"))

    rows = np.searchsorted(frames.time_ns, np.concatenate([own.time_ns for own in blocks]) - 2000)
    first = np.searchsorted(site.channels.pmu, np.arange(len(streams)))
    error, stat = np.full(sent.shape, np.nan), np.zeros(sent.shape, int)
    true = np.angle(frames.phasors[:, first]) - run.offset_rad
    turned = np.concatenate([own.angle_rad[:, first] for own in blocks]) - true[rows]
    error[rows], stat[rows] = (
        np.abs(np.angle(np.exp(1j * turned))),
        np.concatenate([own.stat for own in blocks]),
    )
    kinds = [own[0] for own in faults]
    good, lost = stat & 0x2000 == 0, sent & np.isnan(error)
    wrong = error[good] > 0.01
    print(f"{seconds:g} s with {len(faults)} faults and {len(happenings['attacks'])} attacks:")
    print(
        f"  lost: {lost.sum()} of {sent.sum():,} frames",
        *np.unique(np.nonzero(lost)[0] // RATE)[:20],
    )
    print(f"  good, and over 0.01 rad wrong: {wrong.sum()}; worst {np.nanmax(error[good]):.4f}")
    print(f"  in doubt: {(~good)[sent].mean():.1%}")
    notices = {(own["id"], own["alarm"]) for own in posts}
    print(f"  alarms logged: {len(logged)}; arrived: {len(notices)}, in {len(posts)} posts")
    print("  kinds:", ", ".join(own["kind"] for own in posts if own["alarm"] == "opened"))
    by_stamps = [row for row in live if "stamps jumped" in row["detail"]]
    print(f"  jumps of stamps: {kinds.count('stamps')}; their events: {len(by_stamps)}")
    print("  clock events, live and by correct:")
    for events in ([row for row in live if row not in by_stamps], batch):
        print(
            "   ", "; ".join(f"{e['pmu']} {e['start'][14:21]} to {e['end'][14:21]}" for e in events)
        )


def sequences(first: int, last: int) -> None:
    sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
    logging.disable(logging.CRITICAL)
    make, failed = import_module("sequences").Sequence, 0
    for seed in range(first, last):
        with tempfile.TemporaryDirectory() as name:
            sequence = make(seed)
            if broken := sequence.broken_promises(sequence.play(Path(name))):
                failed += 1
                print(seed, sequence.kinds, *broken, sep="\n  ", flush=True)
    print(f"{last - first - failed} of {last - first} sequences kept the four promises.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["sequences"]:
        sequences(*map(int, sys.argv[2:]))
    else:
        main(*map(float, sys.argv[1:]))
