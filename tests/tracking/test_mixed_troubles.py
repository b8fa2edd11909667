"""A wrong clock together with a wiring fault or a dead lateral, on a flawed feeder."""

from functools import cache

import numpy as np
import pytest
from feeder import P816, P836, P858, SITE
from seeds import SHIFT
from support import without_model

import truephase
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record

BARE, OWNER = without_model(SITE), SITE.channels.pmu
SETTINGS = truephase.Settings(voltages_every_s=None)


@cache
def _recorded(seconds, rate, attacks):
    keys = {"seconds": seconds, "rate": rate, "solve_every_s": 10, "seed": SHIFT}
    keys["attacks"] = [dict(attack) for attack in attacks]
    return record(SITE, truephase.make_scenario(**FLAWS | keys)).run.frames


def recorded(seconds, rate, **attack):
    frames = _recorded(seconds, rate, (tuple(attack.items()),) * bool(attack))
    return truephase.Frames(frames.time_ns, frames.phasors.copy())


def events_of(frames, block=None, site=BARE):
    engine = truephase.Engine(site, settings=SETTINGS)
    block, events, verdicts = block or len(frames), [], []
    for start in range(0, len(frames), block):
        fed = engine.feed(frames[start : start + block], last=start + block >= len(frames))
        events, verdicts = events + list(fed.events), [*verdicts, fed.offsets.verdict]
    events += engine.open_events(final=True)
    return sorted(events, key=lambda e: (e.start_ns, e.kind)), np.concatenate(verdicts)


def told(events):
    return [(event.pmu, event.kind) for event in events]


def channel(name):
    return SITE.channel_names.index(name)


def test_a_lost_phase_and_a_later_second_give_the_same_in_any_blocks():
    frames = recorded(200, 10, pmu="P836", start_s=90, offset_s=1.0)
    frames.phasors[400:, [channel("P836.VB"), channel("P836.IB")]] = np.nan
    for block in (None, 37):
        [event] = [own for own in events_of(frames, block)[0] if own.kind == "spoofed"]
        assert event.peak_total_us == pytest.approx(1e6, abs=26.5) and "step of" in event.detail


def test_nothing_follows_the_end_of_a_second_that_was_there_from_the_first_frame():
    frames = recorded(300, 10, pmu="P854", start_s=0, end_s=150, offset_s=1.0)
    events = events_of(frames)[0]
    assert told(events) == [("P854", "spoofed")]
    assert (events[0].end_ns - frames.time_ns[0]) / 1e9 == pytest.approx(150, abs=2)


@pytest.mark.parametrize("site", [BARE, SITE], ids=["no model", "model"])
def test_an_attack_is_found_while_a_lateral_reads_only_noise(site):
    frames, dead = recorded(120, 5, pmu="P816", start_s=80, offset_s=5e-4), [P836, P858]
    noise = np.random.default_rng(SHIFT).normal(size=(400, OWNER.size, 2)) @ [2e-4, 2e-4j]
    is_dead = np.isin(OWNER, dead)
    frames.phasors[200:, is_dead] = (noise * np.abs(frames.phasors[0]))[:, is_dead]
    events, verdicts = events_of(frames, site=site)
    assert [event.pmu for event in events if event.kind == "spoofed"] == ["P816"]
    assert (verdicts[81:, P816] == truephase.Verdict.SPOOFED).all()


@pytest.mark.parametrize("site", [BARE, SITE], ids=["no model", "model"])
def test_a_reversed_transformer_on_a_pmu_that_is_a_second_off_gives_both_events(site):
    frames = recorded(200, 10, pmu="P854", start_s=40, offset_s=1.0)
    frames.phasors[1200:, channel("P854.VB")] *= -1
    assert told(events_of(frames, site=site)[0]) == [("P854", "spoofed"), ("P854", "fault")]


@pytest.mark.parametrize("site", [BARE, SITE], ids=["no model", "model"])
def test_the_fault_of_a_dead_voltage_ends_when_it_returns(site):
    frames = recorded(900, 1)
    frames.phasors[200:250, channel("P836.VA")] *= 1e-4
    [event] = events_of(frames, site=site)[0]
    assert (event.pmu, event.kind) == ("P836", "fault")
    assert (event.end_ns - frames.time_ns[0]) / 1e9 == pytest.approx(250, abs=10)


@pytest.mark.long
def test_a_clean_sunrise_is_no_fault_of_a_current_transformer():
    keys = {"start": "2026-06-01T05:00:00Z", "seconds": 5 * 3600, "rate": 1 / 20, "seed": SHIFT}
    recorded_day = record(SITE, truephase.make_scenario(**FLAWS | keys | {"solve_every_s": 120}))
    engine = truephase.Engine(SITE, meters=recorded_day.meters, settings=SETTINGS)
    assert [
        *engine.feed(recorded_day.run.frames, last=True).events,
        *engine.open_events(final=True),
    ] == []
