"""Operators' overrides on a running monitor, and the bound in its stream."""

import numpy as np
import pytest
from feeder import P800, P836, P854, SITE, assert_honest, clean, during, turned
from rig import DOUBT, MODIFIED, Habit, Rig
from support import rows_of

import truephase
from truephase.formats.recordings.rewriting import polar, write_standard

BY_ARRIVAL = 0x1000


def giving(at_s, *arguments):
    return at_s, lambda rig: rig.give(*arguments)


@pytest.mark.parametrize("has_site_file", [True, False])
def test_an_acceptance_stops_the_repair_at_once_and_outlives_a_kill(tmp_path, has_site_file):
    replaced = turned(clean(60), (P836, 0.035, 8, 99))
    frames = turned(replaced, (P854, 0.02, 12, 99), (P836, -0.02, 40, 48))
    rig = Rig(SITE, tmp_path, has_site_file=has_site_file).play(
        frames, happenings=[giving(20, "accept", "P836"), (30, Rig.kill), (31, Rig.start)]
    )
    error, stat = rig.judged(replaced)
    assert (stat[120:199, P836] & MODIFIED).all() and not (stat[200:400, P836] & MODIFIED).any()
    assert not (stat[230:300, P836] & DOUBT).any()
    assert np.nanmax(error[200:][stat[200:] & DOUBT == 0]) < 0.01
    assert [own[::2] for own in rig.alarms()] == [
        ("opened", "P836"),
        ("opened", "P854"),
        ("closed", "P836"),
        ("opened", "P836"),
        ("closed", "P836"),
    ]
    assert rig.notices[2]["at_s"] < 22.5 and "operator" in rig.notices[2]["detail"]

    truephase.export(tmp_path)
    write_standard(tmp_path / "pmu.parquet", SITE.channel_names, polar([frames]))
    given = {"overrides": tmp_path / "overrides.csv", "causal": True}
    truephase.correct(SITE, tmp_path / "pmu.parquet", out=tmp_path / "file", **given)
    live, file = (
        [(row["pmu"], row["end"][:19]) for row in rows_of(folder / "events.csv")]
        for folder in (tmp_path, tmp_path / "file")
    )
    assert live == file


def test_an_acceptance_can_be_undone(tmp_path):
    rig = Rig(SITE, tmp_path).play(
        turned(clean(), (P836, 0.035, 6, 99)),
        happenings=[giving(12, "accept", "P836"), (20, Rig.undo)],
    )
    error, stat = rig.judged(clean())
    assert np.nanmax(error[200:][stat[200:] & DOUBT == 0]) < 0.01 and not stat[-1, P836] & DOUBT
    assert [own[0] for own in rig.alarms()] == ["opened", "closed", "opened"]


def test_maintenance_passes_through_in_doubt_and_raises_no_alarm(tmp_path):
    frames = turned(clean(60), (P836, 0.5, 9, 14), (P836, 0.1, 45, 99))
    habit = Habit(silent=during(14, 30), ahead_s=during(32, 35, 5))
    rig = Rig(SITE, tmp_path).play(
        frames, happenings=[giving(6, "maintenance", "P836", 50)], P836=habit
    )
    as_sent, stat = rig.judged(frames)
    assert np.nanmax(as_sent[61:500, P836]) < 1e-5
    sent = np.isfinite(as_sent[61:500, P836])
    assert (stat[61:500, P836][sent] & (DOUBT | MODIFIED) == DOUBT).all()
    assert rig.alarms() == [("opened", "spoofed", "P836")] and rig.notices[0]["at_s"] > 50


def test_a_stopped_repair_marks_and_a_resumed_one_turns_again(tmp_path):
    frames = turned(clean(), (P836, 0.3, 5, 99), (P854, 0.1, 5, 99))
    rig = Rig(SITE, tmp_path).play(
        frames, happenings=[giving(10, "stop-repair"), giving(20, "resume-repair", "P854")]
    )
    _, stat = assert_honest(rig, clean(), most_doubted=0.2)
    marks = stat & (DOUBT | MODIFIED)
    assert (marks[100:, P836] == DOUBT).all() and (marks[200:, P854] == MODIFIED).all()
    assert [own.action for own in rig.records.state.holding()] == ["stop-repair", "resume-repair"]
    assert [own[0] for own in rig.alarms()] == ["opened"] * 2


def test_a_monitor_that_only_marks_alters_nothing(tmp_path):
    frames = turned(clean(20), (P836, 0.3, 5, 15))
    rig = Rig(SITE, tmp_path, options={"mark_only": True}).play(
        frames, P854=Habit(ahead_s=during(8, 12, 0.31))
    )
    _, stat = assert_honest(rig, clean(20), most_doubted=0.15)
    as_sent = rig.judged(turned(frames, (P854, -2 * np.pi * 60 * 0.31, 8, 12)))[0]
    assert not (stat & MODIFIED).any() and np.nanmax(as_sent) < 1e-4
    assert np.flatnonzero(stat[:, P854] & BY_ARRIVAL).tolist() == list(range(80, 120))
    assert len(rig.alarms()) == 4
    with pytest.raises(truephase.InputError, match="only marks"):
        rig.give("resume-repair")


def test_the_bound_sets_the_time_quality_and_past_the_limit_the_doubt(tmp_path):
    rig = Rig(SITE, tmp_path).play(clean(20))
    stat, bound_us = (
        rig.judged(clean(20))[1],
        SITE.microseconds(rig.records.state.digest.latest.bound_rad),
    )
    assert not (stat[:, P800] >> 6 & 7).any()  # Nothing vouches for the reference but itself.
    assert set((stat[-10:, 1:] >> 6 & 7).ravel()) <= {3, 4}
    assert (10.0 ** ((stat[-1, 1:] >> 6 & 7) - 2) > bound_us[0, 1:]).all()
    strict = Rig(SITE, tmp_path / "strict", options={"bound_limit_us": 1}).play(clean(20))
    stat = strict.judged(clean(20))[1]
    assert (stat[:, 1:] & 0x21C0 == 0x21C0).all() and not (stat[:, P800] & DOUBT).any()
    assert "off by over 1 us: P816" in strict.records.state.all_warnings()[0]
