"""Where the model seems wrong: each flaw is put into the simulated feeder alone."""

from support import changed, paper_site

import truephase

SITE = paper_site(exact=False)


def findings(tmp_path, *edits):
    script = tmp_path / "true.dss"
    script.write_text("\n".join([SITE.network.script.read_text(), *edits, "solve"]))
    scenario = truephase.make_scenario(
        seconds=4 * 3600, rate=0.02, solve_every_s=600, load_wander=0.15
    )
    files = truephase.simulate(changed(SITE, feeder=str(script)), scenario, out=tmp_path)
    result = truephase.correct(SITE, files.recording, meters=files.meters, out=tmp_path / "out")
    return result.model_findings


def test_a_feeder_that_is_as_modelled_has_none(tmp_path):
    assert findings(tmp_path) == ()


def test_a_wrong_length_is_placed_between_its_pmus(tmp_path):
    [found] = findings(tmp_path, "edit line.l14 length=41000")
    assert found.startswith("Between P816 and P854, the impedance") and "more than" in found


def test_a_load_on_another_phase_is_placed(tmp_path):
    found = findings(tmp_path, "edit load.d802_806sb bus1=802.1", "edit load.d802_806rb bus1=806.1")
    assert any("on phase B is on phase A" in text and "P800" in text for text in found)
