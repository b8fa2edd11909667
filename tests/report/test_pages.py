"""The report and the dashboard in headless Chromium."""

import re

import numpy as np
import pyarrow.parquet as pq
import pytest
from grids import as_table, bare_site, grid_frames, step
from recordings import site_stream
from streams import Device, monitoring

import truephase
from truephase.report.charts import trace_charts
from truephase.report.digest import Digest
from truephase.report.timeline import strip_of
from truephase.tracking.outputs import Offsets

NAME = "<img src=x onerror=alert(1)>"
WIDTHS = (1280, 375)


@pytest.fixture(scope="module")
def odd_site(case, tmp_path_factory):
    path = tmp_path_factory.mktemp("odd") / "site.toml"
    path.write_text(
        (case / "site.toml")
        .read_text()
        .replace('name = "P820"', f'name = "{NAME}"\nstation = "P820"')
    )
    return path


def assert_whole(page, sentence):
    assert re.fullmatch(rf"{re.escape(sentence)} The .* off by up to .*", page.inner_text("h1"))
    assert page.locator("img").count() == 0
    assert [
        page.locator(f"#{part} svg[role=img]").count() for part in ("feeder", "offsets", "profile")
    ] == [1, 5, 2]
    assert page.locator("#events tbody th").all_inner_texts() == [NAME]
    shapes = {
        kind: page.get_attribute(f"#feeder .pmu.{kind} .mark", "d")
        for kind in ("trusted", "clean", "spoofed")
    }
    assert len(set(shapes.values())) == 3
    for width in WIDTHS:
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_report_is_one_file_that_fits_a_phone(page, case, odd_site, tmp_path):
    truephase.correct(odd_site, case / "pmu.csv", meters=case / "meters.csv", out=tmp_path)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert_whole(page, f"1 of 6 clocks was wrong, by spoofing or failure: {NAME}.")
    assert requests == [(tmp_path / "report.html").as_uri()]


@pytest.mark.long
def test_the_dashboard_follows_the_stream_and_says_when_the_monitor_is_gone(
    page, case_site, case_frames, odd_site, tmp_path
):
    pytest.importorskip("fastapi")
    config, *data = site_stream(case_site, case_frames)
    with Device() as device, monitoring(odd_site, [device.url], tmp_path) as monitor:
        page.goto(monitor.http)
        assert page.inner_text("h1").startswith("No clock can be judged")
        assert monitor.get("", {"Host": "elsewhere.invalid"})[0] == 403
        device.accept(config)
        device.send(*data)
        page.wait_for_selector("header.spoofed")
        assert_whole(page, f"1 of 6 clocks is wrong, by spoofing or failure: {NAME}.")
    page.wait_for_selector("#offline", state="visible")


def test_the_report_says_each_event_once_with_its_whole_size_and_what_to_check(page, tmp_path):
    site = bare_site(4)
    frames, _ = grid_frames(site, 150, {1: step(1.0, 40), 2: step(1e-4, 20, 50)}, rate=10)
    frames.phasors[1000:1200, 3] = np.nan
    result = truephase.correct(as_table(site, frames), out=tmp_path, frequency_hz=60)
    page.goto((tmp_path / "report.html").as_uri())
    text = page.inner_text("main")
    assert (
        len(re.findall("(?<!A )step of", text)) == 2
        and "Since" not in text
        and "IEEE C37.118.1" in text
    )
    first, second = page.locator("#events tbody tr").all_inner_texts()
    assert "Possible causes" in first and "Likely" not in first and "Check next" in first
    assert re.search("Likely cause\\s+a mishandled leap second", second)
    row = page.locator("#pmus tbody tr").first.locator("th, td").all_inner_texts()
    assert row[0] == "S1" and float(row[3]) == pytest.approx(1e6, abs=30)
    assert result.summary["pmus"]["S1"]["total_offset_us"] == pytest.approx(1e6, abs=30)
    assert page.locator("#timeline .unjudged[d]").count() == 1


def test_the_timeline_says_when_data_is_within_the_limit():
    digest, seconds = Digest(1), np.arange(100)[:, None]
    bound = np.where((seconds >= 20) & (seconds < 30), 0.02, np.where(seconds < 90, 1e-3, np.nan))
    verdict = np.full((100, 1), truephase.Verdict.CLEAN, np.int8)
    digest.add(Offsets(seconds[:, 0] * 10**9, 0 * bound, bound, verdict, 0 * bound, bound))
    strip = strip_of(digest.trace, 0)
    assert strip.usable == "00:00:00 to 00:00:20, 00:00:30 to 00:01:30"
    assert list(strip.paths) == ["sound", "loose", "unjudged"]


def test_thinning_keeps_peaks_and_the_scale_shows_small_attacks_beside_large(case_site):
    digest, per_us = Digest(6), 1 / case_site.microseconds(1)
    for day in range(10):
        offsets = np.zeros((86400, 6))
        offsets[40000, 1:3] = (26 * per_us, 2000 * per_us) if day == 3 else 0
        times = (day * 86400 + np.arange(86400)) * 10**9
        digest.add(Offsets(times, offsets, offsets * 0 + 5e-4, np.full(offsets.shape, 2, np.int8)))
    assert len(digest.trace.first_ns) <= 601
    tops = [
        min(float(point.split()[1]) for point in dict(chart.paths)["line"][1:-2].split("L"))
        for chart in trace_charts(case_site, digest.trace, [], [1, 2, 3]).values()
    ]
    assert 0 < tops[1] < tops[0] - 100 and tops[0] < tops[2] - 100


def test_a_report_of_many_pmus_puts_the_worst_first_and_folds_the_rest(page, tmp_path):
    site = bare_site(60)
    frames, _ = grid_frames(site, 20, dict.fromkeys([57, 58], step(1e-4, 10)), rate=10)
    frames.phasors[50:55] *= 0.7
    pq.write_table(as_table(site, frames), tmp_path / "pmu.parquet")
    truephase.correct(tmp_path / "pmu.parquet", out=tmp_path / "out")
    page.goto((tmp_path / "out/report.html").as_uri())
    assert page.locator("#events tbody th").all_inner_texts() == ["Grid", "S57, S58"]
    assert page.locator("#events .badge.feeder").bounding_box()["height"] < 40
    shown = page.locator("#pmus tbody th:visible").all_inner_texts()
    assert len(shown) == 24 and set(shown[:2]) == {"S57", "S58"}
    assert page.locator("#offsets figure").count() == 26
    page.click("#more-pmus summary")
    assert page.locator("#pmus tbody th:visible").count() == 60
