"""Learning, events and places belong to a PMU, through restarts, reloads and newcomers."""

from dataclasses import replace

import numpy as np
import pytest
from feeder import P836, P854, P858, SITE, assert_honest, clean, during, turned
from rig import DOUBT, MODIFIED, Habit, Rig

import truephase
from truephase.live.storage.store import Store

NAMES, CHANGED = list(SITE.pmu_names), 0x400


def restart(at_s, **changes):
    def start(rig):
        vars(rig).update(changes)
        rig.start()

    return [(at_s, Rig.stop), (at_s + 1, start)]


def of_clocks(rig):
    return [own[::2] for own in rig.alarms() if own[1] == "spoofed"]


def test_restarts_while_a_spoofed_pmus_link_is_down_keep_it_and_its_event(tmp_path):
    rig = Rig(SITE, tmp_path, has_site_file=False).play(
        turned(clean(60), (P836, 0.3, 8, 50)),
        happenings=restart(15) + restart(40),
        P836=Habit(silent=during(12, 34)),
    )
    _, stat = assert_honest(rig, clean(60), lost=150)
    assert of_clocks(rig) == [("opened", "P836"), ("closed", "P836")]
    assert next(own for own in rig.notices[::-1] if own["kind"] == "spoofed")["at_s"] > 50
    assert (stat[430:495, P836] == stat[430, P836]).all() and stat[430, P836] & MODIFIED
    assert not (stat[505:] & MODIFIED).any()
    assert all(list(layout) == NAMES for layout in rig.reader.layouts)


def test_another_order_and_a_newcomer_change_no_place_and_lose_no_learning(tmp_path):
    """P836 goes wrong while the monitor is down, so only what was learned can show that."""
    rig = Rig(SITE, tmp_path, has_site_file=False, sources=(0, 1, 3, 4, 5)).play(
        turned(clean(), (P836, 0.02, 15.5, 99)), happenings=restart(15, sources=(5, 4, 3, 2, 1, 0))
    )
    assert of_clocks(rig) == [("opened", "P836")]
    assert list(rig.reader.layouts[-1]) == ["P800", "P816", "P836", "P854", "P858", "P820"]
    _, stat = rig.judged(clean())
    assert not (stat[:150] & CHANGED).any() and (stat[165:] & CHANGED).all()
    assert rig.feeder.server.changes == 1


def test_the_same_layout_after_a_restart_announces_no_change(tmp_path):
    rig = Rig(SITE, tmp_path, has_site_file=False).play(clean(20), happenings=restart(8))
    assert not (rig.judged(clean(20))[1] & CHANGED).any() and rig.feeder.server.changes == 0


def test_pmus_join_while_it_runs_and_are_judged(tmp_path):
    late = {name: Habit(silent=during(0, 3 * k)) for k, name in enumerate(NAMES)}
    frames = turned(clean(), (1, 0.1, 10, 99), (P858, 0.05, 22, 26))
    rig = Rig(SITE, tmp_path, has_site_file=False).play(frames, **late)
    assert_honest(rig, clean(), most_doubted=0.15)
    assert of_clocks(rig) == [("opened", "P816"), ("opened", "P858"), ("closed", "P858")]


@pytest.mark.parametrize("id_code", [9, 4], ids=["two ID codes", "one ID code"])
def test_two_with_one_name_are_two(tmp_path, id_code):
    namesake = Habit(station={"name": "P836", "id_code": id_code})
    rig = Rig(SITE, tmp_path, has_site_file=False).play(
        turned(clean(), (P854, 0.1, 10, 99)),
        happenings=restart(20, sources=(4, 3, 2, 1, 0, 5)),
        P854=namesake,
    )
    assert of_clocks(rig) == [("opened", f"P836 ({id_code})")]
    assert rig.published[-1][f"P836 ({id_code})"][0] & MODIFIED
    assert not rig.published[-1]["P836"][0] & (MODIFIED | DOUBT)


def test_a_site_file_that_takes_two_for_one_is_told_so(tmp_path):
    rig = Rig(SITE, tmp_path).play(clean(20)[:60], P854=Habit(station={"name": "P836"}))
    assert any("two different stations pass for P836" in text for text in rig.status.warnings)


def edited(site, name, **keys):
    pmus = [own.model_copy(update=keys) if own.name == name else own for own in site.spec.pmu]
    return replace(site, spec=site.spec.model_copy(update={"pmu": tuple(pmus[::-1])}))


def test_a_reload_applies_a_new_station_and_ratio_and_keeps_the_learning(tmp_path):
    """The PMU was not heard until its `station` was put right. The file's order changes too."""
    site = truephase.load_site({"pmu": [{"name": name} for name in NAMES]})
    better = edited(edited(edited(site, "P858", station="EAST"), "P836", ct_ratio=2), "")
    rig = Rig(SITE, tmp_path, site_file=site).play(
        turned(clean(), (P836, 0.02, 10, 99)),
        happenings=[(15, lambda rig: rig.reload(site_file=better))],
        P858=Habit(station={"name": "EAST"}),
    )
    assert of_clocks(rig) == [("opened", "P836")] and list(rig.reader.layouts[-1]) == NAMES
    last, true = rig.published[-1], dict(zip(SITE.channel_names, clean().phasors[-1], strict=True))
    assert last["P836.IA"] == pytest.approx(2 * true["P836.IA"], rel=0.005)
    assert last["P858.VA"] == pytest.approx(true["P858.VA"]) and not last["P858"][0] & DOUBT


def test_a_pmu_that_returns_from_a_dropout_wrong_is_right_or_in_doubt(tmp_path):
    true = clean(100)
    frames = turned(true, (P854, 93e-6 * 377, 70, 999))
    rig = Rig(SITE, tmp_path, has_site_file=False).play(frames, P854=Habit(silent=during(60, 80)))
    error, stat = assert_honest(rig, true)
    assert SITE.microseconds(np.nanmax(error[800:, P854][stat[800:, P854] & DOUBT == 0])) < 10
    [row] = Store(tmp_path).windows.rows(pmu="P854", most=1, latest=True)
    assert abs(SITE.microseconds(row[2]) - 93) < row[6]


@pytest.mark.parametrize("host_offset_s", [0, 1e6], ids=["current", "replayed"])
@pytest.mark.parametrize("by_s", [-1, 1])
def test_a_leap_second_that_no_pmu_flags_is_one_event(tmp_path, host_offset_s, by_s):
    leap = {name: Habit(ahead_s=during(10, 99, by_s)) for name in NAMES}
    leap["P858"].silent = during(8, 13)
    rig = Rig(SITE, tmp_path, host_offset_s=host_offset_s).play(clean(20), **leap)
    of_events = [own for own in rig.alarms() if own[1] != "source"]
    assert of_events == [("opened", "feeder", None), ("closed", "feeder", None)]
    assert "UTC has none on this date" in str(rig.notices) and len(rig.published) == 200
    last = rig.published[-1]
    assert last["time_ns"] == clean(20).time_ns[-1] + by_s * 10**9
    assert not any(last[name][0] & (DOUBT | MODIFIED | 0x8000) for name in NAMES)


def test_at_a_months_end_the_one_that_misses_the_leap_is_the_wrong_one(tmp_path):
    frames = clean(20)
    midnight_ns = int(np.datetime64("2027-01-01", "ns").astype(np.int64))
    frames = replace(frames, time_ns=frames.time_ns - frames.time_ns[100] + midnight_ns)
    rig = Rig(SITE, tmp_path, host_offset_s=0).play(
        frames, P858=Habit(), all=Habit(ahead_s=during(10, 99, -1))
    )
    assert of_clocks(rig) == [("opened", "P858")]
    assert "a leap second that no PMU flagged" in str(rig.notices)
