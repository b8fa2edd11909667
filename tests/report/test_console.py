"""The console over a year of history, in headless Chromium."""

import gzip
import os
import re
import socket
from contextlib import closing

import feeder
import numpy as np
import pytest
from recordings import site_stream
from streams import Device, Subscriber, monitoring
from support import command, paper_site, wait_for

import truephase
from truephase.events.episodes import ONGOING, Event
from truephase.live.alarms.alarms import Alarm
from truephase.live.ipc.messages import Saved
from truephase.live.options import FeederOptions, checked_options
from truephase.live.storage.console_state import ConsoleState
from truephase.live.storage.store import Store
from truephase.live.storage.windows import Run
from truephase.tracking.outputs import Offsets

web = pytest.importorskip("truephase.live.web.app")

SITE, TOKEN, NS = paper_site(exact=False), "a-token-of-some-length", 10**9
END_NS = 1_797_760_800 * NS
NOTE = "<img src=x onerror=alert(1)> antenna replaced"


def year_of_history(folder):
    """A window every 20 minutes for a year, and every second for the last 20 minutes."""
    random = np.random.default_rng(0)
    time_ns = END_NS + NS * np.r_[-365 * 86400 : -1200 : 1200, -1200:0]
    offset = 1.5e-4 * random.standard_normal((time_ns.size, 6)) * ~SITE.channels.trusted
    verdict = np.where(SITE.channels.trusted, 1, 2 + (random.random(offset.shape) < 1e-3))
    starts = [*(END_NS - NS * random.integers(86400, 360 * 86400, 14)).tolist(), END_NS - 400 * NS]
    events = []
    for number, start_ns in enumerate(starts):
        pmu, size, ongoing = 1 + number % 5, float(random.choice([0.004, -0.03, 0.9])), number == 14
        end_ns, us = min(start_ns + 7200 * NS, END_NS - NS), SITE.microseconds(size)
        rows = (time_ns >= start_ns) & (time_ns <= end_ns)
        offset[rows, pmu], verdict[rows, pmu] = offset[rows, pmu] + size, 3
        detail = f"step of {us:.1f} us; the PMU admitted lost lock" + ONGOING * ongoing
        events.append(
            Event(
                SITE.pmu_names[pmu],
                "spoofed",
                start_ns,
                end_ns,
                size,
                0,
                detail,
                ongoing,
                f"sp-{number}",
                us,
            )
        )
    offsets = Offsets(time_ns, offset, np.full(offset.shape, 1.5e-4), verdict)
    with closing(Store(folder, writes=True)) as store, store.transaction():
        for first in range(0, len(offsets), 640):
            part = Offsets(*(own[first : first + 640] for own in vars(offsets).values()))
            store.windows.add(Run(SITE.pmu_names, 60, part), 0)
        store.put_events(events, {"sp-14": gzip.compress(b"time,P858.VA.mag\n")})
        store.put_saved(Saved(last_ns=END_NS))
    options = FeederOptions(name="feeder", sources="tcp://127.0.0.1:1", out=folder)
    state = ConsoleState.blank(options, lambda: 0.0)
    state.use(SITE)
    state.events, state.judged_ns = events, END_NS
    state.add(Offsets(*(own[-5:] for own in vars(offsets).values())), 1)
    return state


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    state = year_of_history(tmp_path_factory.mktemp("year"))
    listener = socket.create_server(("127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
    own = {"name": "feeder", "sources": ["tcp://127.0.0.1:1"], "out": state.out}
    with web.serving(
        [state], listener.detach(), checked_options({"feeder": [own], "token": TOKEN})
    ):
        yield state, url


def test_a_year_can_be_zoomed_down_to_single_windows(page, served):
    page.goto(f"{served[1]}?token={TOKEN}")
    assert "P858's clock: step of" in page.inner_text("#attention")
    page.click("text=year")
    assert page.locator("#events tbody tr").count() == 15
    assert page.locator("#offsets .span").count() == 15  # Chance windows paint nothing.
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("#attention").bounding_box()["y"] < 300
        fits = "cells => cells.every(cell => cell.scrollWidth <= cell.clientWidth + 1)"
        assert page.eval_on_selector_all(".stacks td", fits)
    page.goto(served[1] + "?last=600")
    for _ in range(2):
        page.locator("#offsets .zooms a").nth(2).click()
    assert 25 < page.locator("#offsets .dots").first.get_attribute("d").count("M") < 40


def test_an_event_is_acknowledged_on_its_page_and_only_from_there(page, served):
    url, key = served[1], {"Authorization": f"Bearer {TOKEN}"}
    route = f"{url}api/events/sp-14/acknowledge"
    assert page.request.post(route, data={"note": "x"}).status == 401
    page.goto(f"{url}?token={TOKEN}")
    for elsewhere in ({"Origin": "http://127.0.0.1:1"}, {"Sec-Fetch-Site": "same-site"}):
        assert page.request.post(route, data={"note": "x"}, headers=elsewhere).status == 403
    assert page.request.post(route, form={"note": "x"}).status in (403, 422)
    page.click("#attention a")
    assert "times the sigma" in page.inner_text("#evidence")
    assert (
        page.request.get(f"{url}events/sp-14/frames.csv", headers=key)
        .text()
        .startswith("time,P858")
    )
    page.fill("textarea", NOTE)
    page.click("#notes button")
    assert NOTE in page.inner_text(".written") and page.locator("img").count() == 0
    assert page.request.get(f"{url}api/events?limit=1").json()[0]["notes"] == [NOTE]
    page.goto(url)
    assert "P858's clock" not in page.inner_text(
        "#attention"
    ) and "Acknowledged" in page.inner_text("#events")


def test_the_banner_is_not_green_while_the_monitor_cannot_see(page, served):
    state, url = served
    latest, events = state.digest.latest, state.events
    state.digest.latest, state.events = (
        Offsets(latest.time_ns, latest.offset_rad, latest.sigma_rad, latest.verdict.clip(0, 2)),
        [],
    )
    page.goto(f"{url}?token={TOKEN}")
    assert page.get_attribute("header", "class") == "clean"
    state.alarms = [Alarm("al-1", "storage", "", "/data: the database cannot be written", END_NS)]
    page.wait_for_selector("header.fault")
    assert "cannot be written" in page.inner_text("#attention")
    assert 'reason="/data: the database' in page.request.get(f"{url}metrics").text()
    assert page.request.get(f"{url}health").json()["reasons"] == [state.alarms[0].reason]
    page.context.clear_cookies()
    assert page.request.get(f"{url}health").json()["reasons"] == ["results cannot be stored"]
    state.digest.latest, state.events, state.alarms = latest, events, []


def test_an_operator_accepts_a_replaced_pmu_on_a_running_monitor(page, tmp_path):
    """P836's new transformers differ by 2 degrees. P854 is attacked throughout, and P836 later."""
    replaced = feeder.turned(feeder.clean(), (feeder.P836, 0.035, 6, 99))
    frames = feeder.turned(replaced, (feeder.P854, 0.02, 8, 99), (feeder.P836, 0.03, 24, 99))
    config, *data = site_stream(SITE, frames)
    (site := tmp_path / "site.toml").write_text(
        "".join(f'[[pmu]]\nname = "{n}"\n' for n in SITE.pmu_names)
    )
    env = os.environ | {"TRUEPHASE_TOKEN": TOKEN}
    with Device() as device, monitoring(site, [device.url], tmp_path, env=env) as monitor:

        def open_alarms():
            found = page.request.get(f"{monitor.http}api/alarms").json()
            return sorted(
                own["pmu"] for own in found if own["ongoing"] and own["kind"] == "spoofed"
            )

        def play(start, stop):
            device.send(*data[start:stop])
            wait_for(lambda: len(subscriber.frames) == stop)

        subscriber = Subscriber(monitor.publish)
        page.goto(f"{monitor.http}?token={TOKEN}")
        device.accept(config)
        play(0, 141)
        wait_for(lambda: open_alarms() == ["P836", "P854"])
        wait_for(
            lambda: (
                page.request.get(f"{monitor.http}api/status").json()["streams"]["latest_ns"]
                == frames.time_ns[140]
            )
        )
        page.reload()
        page.click("#events a:text('P836')")
        page.select_option("[name=action]", "accept")
        page.fill(".giving [name=note]", NOTE)
        page.click("text=Apply")
        assert NOTE in page.inner_text(".override") and page.locator("img").count() == 0
        page.wait_for_timeout(400)
        play(141, 240)
        wait_for(lambda: open_alarms() == ["P854"])
        play(240, 300)
        wait_for(lambda: open_alarms() == ["P836", "P854"])
        turned = np.angle(replaced.phasors / subscriber.phasors(SITE))
        assert np.nanmax(np.abs(turned[141:240, SITE.channels.pmu == feeder.P836])) < 1e-5
        assert np.nanmedian(np.abs(turned[270:, SITE.channels.pmu >= feeder.P836])) < 0.002

        asked = ("override", monitor.http)
        assert "missing or wrong" in command(*asked, "stop-repair", expect=2).stderr
        [stop] = truephase.override(monitor.http, "stop-repair", note="test", token=TOKEN)
        with pytest.raises(truephase.InputError, match="Did you mean 'P836'"):
            truephase.override(monitor.http, "maintenance", "P83", token=TOKEN)
        page.goto(monitor.http)
        page.click(".override:has-text('repair is stopped') button")
        page.wait_for_selector("text=repair is stopped", state="detached")
        listed = command(*asked, env=env).stdout
        assert re.search(rf"{stop['id']}\s+no\s", listed) and "P836's angles" in listed
