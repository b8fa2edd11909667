"""The monitor's four promises under faults of sources, clocks and storage. No test here waits."""

import sqlite3

import numpy as np
import pytest
from feeder import P836, P854, P858, SITE, assert_honest, clean, during, recorded, turned
from rig import DOUBT, MODIFIED, Habit, Rig
from support import rows_of

import truephase
from truephase.live.analysis.file_watcher import FileWatcher
from truephase.live.storage.store import Store


def test_a_clean_stream_is_passed_on_as_it_is(tmp_path):
    rig = Rig(SITE, tmp_path).play(clean())
    _, stat = assert_honest(rig, clean(), most_doubted=0.01)
    assert rig.notices == [] and not (stat & MODIFIED).any()


@pytest.mark.parametrize("ahead_s", [20, 40, 3600])
@pytest.mark.parametrize("host_offset_s", [0, 1e6], ids=["current", "replayed"])
def test_five_frames_that_all_sources_stamp_far_ahead_are_counted(tmp_path, ahead_s, host_offset_s):
    frames = turned(clean(20), (P836, 0.3, 14, 99))
    rig = Rig(SITE, tmp_path, host_offset_s=host_offset_s).play(
        frames, all=Habit(ahead_s=during(8, 8.5, ahead_s))
    )
    assert_honest(rig, clean(20))
    assert [source.stray_frames for source in rig.status.sources] == [5] * 6
    assert rig.alarms() == [("opened", "spoofed", "P836")]


def test_a_pmu_an_hour_ahead_never_sets_the_time(tmp_path):
    frames = turned(clean(), (P836, 0.3, 4, 99))
    rig = Rig(SITE, tmp_path).play(
        frames, P858=Habit(ahead_s=lambda t: 3600), all=Habit(silent=during(10, 22))
    )
    assert max(frame["time_ns"] for frame in rig.published) == frames.time_ns[-1]
    assert ("closed", "spoofed", "P836") not in rig.alarms()
    assert any("1 h ahead" in own["detail"] and "P858" in own["detail"] for own in rig.notices)


@pytest.mark.parametrize("ahead_s", [0.1, 0.2, -0.1, 1, -0.5, -1, 5, -5, 3600, -3600])
def test_stamps_that_jump_are_an_event_of_the_true_size_and_frames_keep_their_instants(
    tmp_path, ahead_s
):
    rig = Rig(SITE, tmp_path).play(clean(20), P854=Habit(ahead_s=during(8, 14, ahead_s)))
    _, stat = assert_honest(rig, clean(20), most_doubted=0.02)
    assert rig.alarms() == [("opened", "spoofed", "P854"), ("closed", "spoofed", "P854")]
    assert rig.notices[1]["peak_total_offset_us"] == pytest.approx(-1e6 * ahead_s)
    assert np.flatnonzero(stat[:, P854] & MODIFIED).tolist() == list(range(80, 140))
    [row] = Store(tmp_path).windows.rows((rig.start_ns + 10**10, rig.start_ns + 11 * 10**9), "P854")
    assert row[4] == "spoofed" and row[5] == pytest.approx(-1e6 * ahead_s, abs=10)


def test_a_slow_network_and_lost_frames_are_no_clock_event(tmp_path):
    random = np.random.default_rng(0)
    jittery = Habit(
        delay_s=lambda t: 0.15 * (8 < t < 14) + 0.05 * random.random(),
        silent=lambda t: random.random() < 0.05,
    )
    rig = Rig(SITE, tmp_path).play(clean(20), P854=jittery, P836=Habit(delay_s=during(6, 7, 0.9)))
    assert_honest(rig, clean(20), lost=25)
    assert rig.notices == []


@pytest.mark.parametrize(
    ("habit", "kind"),
    [(Habit(silent=during(8, 24)), "source"), (Habit(stat=during(8, 24, 0x2010)), "reference")],
)
def test_the_other_clocks_take_over_from_a_lost_reference(tmp_path, habit, kind):
    frames = turned(clean(), (P836, 0.9, 4, 13.3), (P854, -0.5, 16.4, 99))
    rig = Rig(SITE, tmp_path).play(frames, P800=habit)
    assert_honest(rig, clean(), most_doubted=0.15)
    assert [own[:2] for own in rig.alarms() if own[1] != "spoofed"] == [
        ("opened", kind),
        ("closed", kind),
    ]
    assert [own[::2] for own in rig.alarms() if own[1] == "spoofed"] == [
        ("opened", "P836"),
        ("closed", "P836"),
        ("opened", "P854"),
    ]


@pytest.mark.parametrize(("start", "end"), [(10, 99), (4, 10)], ids=["spoofed", "clean"])
def test_a_pmu_that_returns_from_a_dropout_changed(tmp_path, start, end):
    rig = Rig(SITE, tmp_path).play(
        turned(clean(20), (P836, 0.9, start, end)), P836=Habit(silent=during(8.3, 11.3))
    )
    _, stat = assert_honest(rig, clean(20))
    assert not (stat[-20:] & DOUBT).any()
    assert start == 10 or not (stat[113:, P836] & MODIFIED).any()


def test_a_capacitor_turns_nothing(tmp_path):
    frames = recorded(
        20, controls=False, operations=[{"element": "Capacitor.c848", "at_s": 10.4, "value": 0}]
    )
    rig = Rig(SITE, tmp_path).play(frames)
    _, stat = assert_honest(rig, frames)
    assert rig.notices == [] and not (stat & MODIFIED).any()


def test_a_short_circuit_is_one_event(tmp_path):
    frames = recorded(30, 30, short_circuits=[{"node": "830.1", "start_s": 8.3, "end_s": 8.5}])
    rig = Rig(SITE, tmp_path).play(frames, 30)
    assert rig.alarms() == [("opened", "feeder", None), ("closed", "feeder", None)]
    assert not (rig.judged(frames)[1] & MODIFIED).any()


def test_pmus_at_mixed_rates(tmp_path):
    true = clean(10, 60)
    rates = {"P800": 6, "P816": 4, "P820": 3, "P836": 2, "P854": 1, "P858": 4}
    frames = turned(true, (P854, 0.9, 3.41, 6.73), (P858, 0.1, 5.02, 8.1))
    rig = Rig(SITE, tmp_path).play(
        frames, 60, **{name: Habit(every=n) for name, n in rates.items()}
    )
    assert_honest(rig, true, most_doubted=0.1)


def test_a_leap_second_loses_no_frame(tmp_path):
    leap = Habit(ahead_s=lambda t: -int(t > 9.99), quality=lambda t: 0x10 if t < 10.99 else 0x20)
    rig = Rig(SITE, tmp_path).play(clean(20), all=leap)
    seconds = [(frame["time_ns"] - rig.start_ns) / 1e9 for frame in rig.published]
    assert seconds == pytest.approx([k / 10 - (k >= 100) for k in range(200)])
    assert rig.notices == [] and rig.records.state.digest.windows == 19


def test_an_analysis_that_lags_is_an_alarm_and_its_old_word_is_not_trusted(tmp_path):
    frames = turned(clean(), (P836, 0.02, 9, 99))
    rig = Rig(SITE, tmp_path, stalled=during(8, 20)).play(frames)
    _, stat = assert_honest(rig, clean(), most_doubted=0.4)
    assert (stat[150:199] & DOUBT).all() and not (stat[-30:] & DOUBT).any()
    assert [own[0] for own in rig.alarms() if own[1] == "analysis"] == ["opened", "closed"]


def test_a_current_stream_whose_clocks_all_jump_is_held_to_the_hosts_time(tmp_path):
    rig = Rig(SITE, tmp_path, host_offset_s=0.1).play(
        clean(20), all=Habit(ahead_s=during(8, 99, 18))
    )
    assert_honest(rig, clean(20))
    assert sorted(rig.alarms()) == [("opened", "spoofed", name) for name in SITE.pmu_names]


def test_a_stream_that_drifts_from_the_hosts_clock_is_an_alarm(tmp_path):
    rig = Rig(SITE, tmp_path, host_offset_s=0).play(
        clean(20), all=Habit(delay_s=lambda t: 0.3 * max(t - 5, 0))
    )
    assert rig.alarms() == [("opened", "host_clock", None)]


def test_small_offsets_are_kept_but_page_nobody(tmp_path):
    frames = turned(clean(), (P836, 0.006, 12, 20), (P854, 0.006, 14, 99), (P854, 0.1, 22, 99))
    rig = Rig(SITE, tmp_path, page_above_us=26).play(frames)
    assert rig.alarms() == [("opened", "spoofed", "P854")] and rig.notices[0]["at_s"] > 22
    assert [row["pmu"] for row in rows_of(tmp_path / "events.csv")] == ["P836", "P854"]


def test_a_full_disk_costs_history_but_no_frame_and_no_alarm(tmp_path, monkeypatch):
    rig, real = Rig(SITE, tmp_path), Store.put_saved

    def put_saved(*arguments):
        if 8 < rig.now < 19:
            raise sqlite3.OperationalError("database or disk is full")
        real(*arguments)

    monkeypatch.setattr(Store, "put_saved", put_saved)
    rig.play(turned(clean(), (P836, 0.3, 10, 13)))
    assert_honest(rig, clean())
    assert [own[:2] for own in rig.alarms()] == [
        ("opened", "storage"),
        ("opened", "spoofed"),
        ("closed", "spoofed"),
        ("closed", "storage"),
    ]
    store = Store(tmp_path)
    assert [(e.pmu, e.ongoing) for e in store.events()] == [("P836", False)]
    assert 6 * 15 < store.windows.count() < 6 * 22 and len(store.alarms(9)) == 2


def test_an_events_table_that_cannot_be_written_is_an_alarm(tmp_path):
    (tmp_path / "events.csv").mkdir()
    rig = Rig(SITE, tmp_path)
    rig.stalled = lambda t: (
        t > 5 and (tmp_path / "events.csv").is_dir() and (tmp_path / "events.csv").rmdir()
    )
    rig.play(clean(20))
    assert rig.alarms() == [("opened", "storage", None), ("closed", "storage", None)]


def test_meters_that_are_two_months_old_are_an_alarm(tmp_path):
    (meters := tmp_path / "m.csv").write_text("time,element,kw\n2025-11-05T12:00Z,Load.s860,60\n")
    rig = Rig(SITE, tmp_path, meters=meters).play(clean(20))
    assert rig.alarms() == [("opened", "meters", None)] and "2025-11-05" in rig.notices[0]["detail"]


def test_a_meter_file_is_waited_for_while_half_written_and_read_while_it_grows(tmp_path):
    lines = ["time,element,kw\n"] + [
        f"2026-01-05T{hour:02}:00Z,Load.s860,60.5\n" for hour in range(24)
    ]
    (path := tmp_path / "m.csv").write_text("".join(lines[:6]))
    watched = FileWatcher(
        path, lambda own: truephase.read_meters(SITE, own), truephase.MeterReadings.none(), 0
    )
    path.write_text("".join(lines[:4]) + lines[4][:-4])
    assert not any(watched.refresh(now) for now in (1, 2, 3)) and len(watched.content) == 5
    for count in range(7, 22):
        path.write_text("".join(lines[:count]) + lines[count][:-4])
        watched.refresh(4 + 0.2 * count)
    assert len(watched.content) > 10 and (watched.content.power_va.real == 60500).all()


@pytest.mark.long
def test_what_was_learned_outlives_a_restart(tmp_path):
    first, second = clean(60)[:400], turned(clean(60), (P836, 0.006, 0, 99))[450:]
    Rig(SITE, tmp_path).play(first).records.close(export=False)
    assert Rig(SITE, tmp_path).play(second).alarms() == [("opened", "spoofed", "P836")]
    assert Rig(SITE, tmp_path / "fresh").play(second).notices == []
