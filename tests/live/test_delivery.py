"""Notices on their way to a webhook or to syslog, on loopback."""

import base64
import http.server
import json
import re
import socket
import threading
from contextlib import contextmanager

import pytest
from feeder import P836, P854, SITE, clean, turned
from rig import Rig
from support import wait_for

from truephase.live.alarms.delivery import Courier, NotTaken, post, syslog
from truephase.live.storage.store import Store


@contextmanager
def webhook(status_of):
    """Yield its address, and the headers and content of each post that it took."""
    taken = []

    class Hook(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            notice = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            taken.extend([(self.headers, notice)] * ((status := status_of(notice)) < 300))
            self.send_response(status)
            self.end_headers()

        def log_message(self, *arguments):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}", taken
        server.shutdown()


def queued(address, *keys):
    courier = Courier("webhook", f"http://{address}/", post)
    for key in keys:
        name, state = key.split()
        courier.add(key, json.dumps({"id": name, "alarm": state, "kind": "spoofed"}))
    return courier


@pytest.mark.parametrize("status", [400, 413, 422, 403, 500])
def test_a_refused_notice_is_set_aside_and_the_rest_arrive_in_order(status):
    with webhook(lambda notice: status if notice["id"] == "a" else 204) as (address, taken):
        courier = queued(address, "a opened", "b opened", "a closed", "b closed", "c opened")
        for _ in range(30):
            if courier.waiting:
                courier.settle_next()
    keys = [f"{notice['id']} {notice['alarm']}" for _, notice in taken]
    assert sorted(keys) == ["b closed", "b opened", "c opened"]
    assert keys.index("b opened") < keys.index("b closed")
    refused = {own.key: own.refusal for own in courier.settled if own.refusal}
    assert refused["a opened"] == f"status {status}"
    assert len(refused) + len(courier.waiting) == 2


@pytest.mark.parametrize("status", [401, 404, 429, 500, 503])
def test_a_webhook_that_takes_nothing_for_a_while_loses_nothing(status):
    answers = [204, status]
    with webhook(lambda notice: answers[-1]) as (address, taken):
        courier = queued(address, "a opened", "b opened", "a closed")
        assert not any(courier.settle_next() for _ in range(9))
        answers.pop()
        courier.start()
        wait_for(lambda: len(courier.settled) == 3)
        courier.close(1)
    assert [notice["id"] for _, notice in taken] == ["a", "b", "a"]


def test_a_password_in_the_address_is_sent_and_chat_services_get_a_text():
    body = {"alarm": "opened", "kind": "spoofed", "pmu": "<!channel> & co", "detail": "step"}
    with webhook(lambda notice: 200 if "text" in notice else 400) as (address, taken):
        post(f"http://me:p%40ss@{address}/hook", json.dumps(body))
    [(headers, notice)] = taken
    assert headers["Authorization"] == "Basic " + base64.b64encode(b"me:p@ss").decode()
    assert notice == body | {
        "text": "truephase: spoofed alarm opened, &lt;!channel&gt; &amp; co: step"
    }


def test_a_refusal_is_counted_shown_and_not_posted_again_until_the_address_changes(tmp_path):
    posts = []

    def refuses(t, notice):
        posts.append(notice["pmu"])
        if notice["pmu"] == "P836":
            raise NotTaken("status 400", is_final=True)

    frames = turned(clean(20), (P836, 0.3, 4, 99), (P854, 0.3, 14, 99))
    rig = Rig(SITE, tmp_path, webhook=refuses).play(
        frames, happenings=[(9, Rig.stop), (10, Rig.start)]
    )
    assert posts == ["P836", "P854"]
    assert "refused and set aside: 1" in rig.records.state.all_warnings()[0]
    store = Store(tmp_path)
    store.offer_again("webhook", "another address")
    assert len(store.undelivered("webhook")) == 1 and store.refused() == []


def test_syslog_gets_one_message_an_alarm_and_a_local_one_in_the_form_that_journald_parses(
    tmp_path,
):
    body = json.dumps({"alarm": "opened", "kind": "spoofed", "pmu": "line\nbreak"})
    with (
        socket.socket(type=socket.SOCK_DGRAM) as udp,
        socket.create_server(("127.0.0.1", 0)) as tcp,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as local,
    ):
        udp.bind(("127.0.0.1", 0))
        local.bind(str(tmp_path / "log"))
        syslog(f"udp://127.0.0.1:{udp.getsockname()[1]}", body)
        syslog(f"tcp://127.0.0.1:{tcp.getsockname()[1]}", body)
        syslog(str(tmp_path / "log"), body)
        with tcp.accept()[0] as stream:
            size, framed = stream.recv(4096).decode().split(" ", 1)
        for line in (udp.recv(4096).decode(), framed):
            assert line.startswith("<28>1 20") and line.endswith(f" truephase - spoofed - {body}")
        head = r"<28>[A-Z][a-z]{2} [ \d]\d \d\d:\d\d:\d\d truephase\[\d+]: "
        assert re.fullmatch(head + re.escape(body), local.recv(4096).decode())
    assert int(size) == len(framed)
