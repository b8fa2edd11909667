import pytest
from support import paper_site

import truephase
from truephase.paper.published import site_text


def test_all_problems_are_listed_together_with_near_matches(tmp_path):
    (tmp_path / "site.toml").write_text(
        'feeder = "ieee34"\n[accuracy]\npmu_angel = 0.01\nmeter = 3\n[meters]\ntimezone = "Mars"\n'
        '[[pmu]]\nname = "A"\nbus = "8000"\n'
        '[[pmu]]\nname = "a"\nbus = 816\nelement = "Line.L24x"\ntrustd = true\n'
        '[[pmu]]\nname = "C"\nbus = "820"\nelement = "Line.L1"\nchannels = { VB = "x" }\n'
    )
    with pytest.raises(truephase.SiteError) as caught:
        truephase.load_site(tmp_path / "site.toml")
    expected = [
        "Did you mean 'pmu_angle'", "Write 1% as 0.01", "not a time zone", "Did you mean 'trusted'",
        "no bus '8000'. Did you mean '800'", "another PMU has this name",
        "Did you mean 'Line.l24'", "does not touch bus '820'", "has no phase B",
    ]  # fmt: skip
    assert [text for text in expected if text not in str(caught.value)] == []
    assert len(caught.value.problems) == len(expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_saved_forms_read_alike(tmp_path, encoding, newline, caplog):
    text = "# Z\xfcrich\n" + site_text("ieee34")
    (tmp_path / "site.toml").write_text(text, encoding=encoding, newline=newline)
    assert truephase.load_site(tmp_path / "site.toml").spec == paper_site().spec
    assert ("line 1: not UTF-8" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("feeder = ieee34", "not valid TOML.*line 1"),
        (
            'feeder = "ieee43"\n[[pmu]]\nname = "A"\nbus = "1"\ntrusted = true',
            "Did you mean 'ieee34'",
        ),
        ('feeder = "ieee34"', r"Add a \[\[pmu\]\] table"),
        ("format = 2\n" + site_text("ieee34"), "from a later truephase"),
        ('feeder = "ieee34"\n' + '[[pmu]]\nname = "A"\nbus = "800"\n' * 2001, "at most 2000"),
    ],
    ids=range(5),
)
def test_unusable_files(tmp_path, text, message):
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(truephase.SiteError, match=message):
        truephase.load_site(tmp_path / "site.toml")


def test_channels_follow_the_phases_and_currents_flow_into_the_element():
    site = paper_site()
    assert [name for name in site.channel_names if "820" in name] == ["P820.VA", "P820.IA"]
    phasors = dict(zip(site.channel_names, site.channels.modelled, strict=True))
    assert (phasors["P800.VA"] * phasors["P800.IA"].conjugate()).real > 0
    assert (phasors["P820.VA"] * phasors["P820.IA"].conjugate()).real < 0
