"""The database: what packing keeps, its size, pruning, and the operator's files."""

import gzip
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from feeder import SITE, clean
from rig import Rig
from support import ROOT, rows_of

import truephase
from truephase.live.storage import records
from truephase.live.storage.packing import packed, unpacked
from truephase.live.storage.store import DATABASE, Store
from truephase.live.storage.windows import Run
from truephase.tracking.outputs import Offsets

NS, START_NS = 10**9, 1_780_000_020 * 10**9
NAMES = tuple(f"P{k}" for k in range(50))


def noisy(count, first=0, pmus=50):
    """As noisy as the paper's PMUs at 10 frames a second, which is the worst for packing."""
    random = np.random.default_rng(first)
    offset = random.normal(0, 8e-4, (count, pmus))
    sigma = 8e-4 * random.lognormal(0, 0.05, offset.shape)
    time_ns, verdict = START_NS + NS * np.arange(first, first + count), np.full(offset.shape, 2)
    return Offsets(time_ns, offset, sigma, verdict, offset, np.abs(offset) + 4.4 * sigma)


def add(store, offsets, names=NAMES, stored_s=0):
    with store.transaction():
        store.windows.add(Run(names, 60, offsets), stored_s)


def test_packing_keeps_every_value_and_never_lessens_a_bound():
    offsets = noisy(5, pmus=6)
    offsets.total_rad[:] = 0  # It is the same array as the offsets.
    offsets = Offsets(*(own.copy() for own in vars(offsets).values()))
    offsets.offset_rad[0] = [np.pi, -3.1415926, np.nan, 0.5, np.nan, 1e-5]
    offsets.total_rad[0] = [np.pi, -377 * 3600, np.nan, np.nan, 377, 377 * 6.2e8]
    offsets.bound_rad[1, :2] = offsets.sigma_rad[2, :2] = [0, np.nan]
    offsets.verdict[3] = [0, 1, 2, 3, 4, 0]
    back = unpacked(packed(offsets), 5)
    assert (back.time_ns == offsets.time_ns).all() and (back.verdict == offsets.verdict).all()
    np.testing.assert_allclose(back.offset_rad, offsets.offset_rad, atol=1e-7)
    np.testing.assert_allclose(back.total_rad, offsets.total_rad, atol=1e-7, rtol=1e-15)
    np.testing.assert_allclose(back.sigma_rad, offsets.sigma_rad, rtol=1e-3)
    assert (
        not (back.bound_rad < offsets.bound_rad * (1 - 1e-7)).any()
        and back.offset_rad[0, 0] <= np.pi
    )
    np.testing.assert_array_equal(unpacked(packed(back), 5).bound_rad, back.bound_rad)


def test_fifty_pmus_take_under_36_mb_a_day_and_read_back_in_any_range(tmp_path):
    with closing(Store(tmp_path, writes=True)) as store:
        empty, whole = store.pruner(30, None).file_bytes, noisy(1280)
        for k in range(0, 1280, 4):
            add(store, Offsets(*(own[k : k + 4] for own in vars(whole).values())))
        add(store, noisy(3, 1280, 2), ("P7", "new"))
        assert (store.pruner(30, None).file_bytes - empty) * 86400 / 1280 < 36e6
        span = START_NS + 60 * NS, START_NS + 200 * NS
        rows = store.windows.rows(span, "P7")
        assert [row[2] for row in rows] == pytest.approx(whole.offset_rad[60:200, 7], abs=1e-7)
        assert store.windows.rows(span, "P7", latest=True) == rows[::-1]
        assert [row[1] for row in store.windows.rows(most=3, latest=True)] == ["new", "P7", "new"]
        assert store.windows.count() == len(store.windows.rows()) == 1280 * 50 + 6
        assert store.windows.rows(pmu="nobody") == []


def pruned(store, now_s, days=30, size_mb=None):
    """Return how many rows each step deleted."""
    steps, pruner, database = [], store.pruner(days, size_mb), store.transaction()
    while (before := database.total_changes) is not None and pruner.step(now_s):
        steps.append(database.total_changes - before)
    return steps


def test_old_windows_go_in_small_steps_and_their_hours_stay(tmp_path):
    with closing(Store(tmp_path, writes=True)) as store:
        for k in range(150):
            add(store, noisy(64, 64 * k), stored_s=86400 * (k >= 140))
        assert pruned(store, 86400, 2) == []
        steps = pruned(store, 2.5 * 86400, 2)
        assert len(steps) > 3 and max(steps) < 5100 and store.windows.count() == 10 * 64 * 50
        width_ns, hours = store.windows.buckets((START_NS, START_NS + 3000 * NS), NS)
        assert width_ns == 3600 * NS and {row[1] for row in hours} == set(NAMES)


def test_the_size_is_capped_and_the_file_shrinks(tmp_path):
    with closing(Store(tmp_path, writes=True)) as store:
        for k in range(40):
            add(store, noisy(640, 640 * k))
        assert (tmp_path / DATABASE).stat().st_size > 6e6
        pruned(store, 0, size_mb=5)
        assert store.windows.rows(most=1, latest=True)[0][0] == START_NS + (40 * 640 - 1) * NS
    assert 2e6 < sum(path.stat().st_size for path in tmp_path.iterdir()) < 5e6


def test_an_earlier_releases_rows_are_read_beside_the_new_and_pruned_first(tmp_path):
    with closing(sqlite3.connect(tmp_path / DATABASE)) as database:
        script = gzip.decompress((ROOT / "tests/data/format2/monitor.sql.gz").read_bytes())
        database.executescript(script.decode())
        old = database.execute("SELECT time_ns, pmu, offset_rad, stored_s FROM offsets").fetchall()
    with closing(Store(tmp_path, writes=True)) as store:
        add(store, noisy(2, pmus=1), ("P800",), stored_s=old[-1][3] + 86400)
        rows = store.windows.rows()
        assert [row[:3] for row in rows[:-2]] == [row[:3] for row in old]
        assert store.windows.rows(latest=True) == rows[::-1]
        pruned(store, old[-1][3] + 86400, 0.5)
        assert store.windows.rows() == rows[-2:]


def test_no_file_of_the_operators_is_deleted_or_loses_rows(tmp_path, monkeypatch):
    rig, path = Rig(SITE, tmp_path).play(clean(20)[:50]), tmp_path / "offsets.csv"
    options = rig.records.options

    def stop_again():
        records.FeederRecords(options.feeder[0], options, lambda: 0, must_open=True).close(
            export=True
        )
        return path.read_text()

    rig.records.close(export=True)
    assert len(rows_of(path)) == 30
    path.write_text(older := "time,pmu\n2020-01-01T00:00:00.000000Z,P800\n")
    assert stop_again() == older
    exported = (truephase.export(tmp_path) / "offsets.csv").read_text()
    monkeypatch.setattr(records, "_EXPORTED_ROWS", 10)
    assert stop_again() == exported
