"""What each assumption of the fit is for: an ordinary state that would not fit without it."""

from dataclasses import replace

import numpy as np
import pytest
from support import changed, paper_site

import truephase
from truephase.estimation.fit import Assumptions
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.nodal import NodalEstimator
from truephase.grid.solving import find_script
from truephase.measurements.windows import summarise

TIME_NS = 1_800_000_000 * 10**9


def fit_of(site, *, powers=None, read=None, phasors=None, emf=1, interval_s=0, loose=False):
    """Fit the noiseless phasors of a power flow. `read` changes the model's loads into readings."""
    site = changed(site, meters={"interval_s": interval_s})
    network, channels = site.network, site.channels
    source = replace(network.sources[0], emf=network.emf * emf)
    true = replace(network, sources=(source,))
    volts = truephase.power_flow(true, leg_powers=powers)
    amps = true.primitive(true.setting) @ (true.incidence @ volts)
    if phasors is None:
        phasors = channels.node_rows @ volts + channels.conductor_rows @ amps
    modelled = np.array([network.leg_powers[device.legs].sum() for device in network.devices])
    values = modelled if read is None else read(modelled)
    count = len(values)
    readings = truephase.MeterReadings(
        np.full(count, TIME_NS), np.arange(count), values, np.zeros(count, int)
    )
    errors, first = ErrorModel.stated(site), np.array([0])
    frames = truephase.Frames(np.array([TIME_NS]), phasors[None])
    windows = summarise(frames, first, channels, errors.angle_sigma_rad)[0]
    estimator = NodalEstimator(site, readings, errors)
    estimator.follow(windows, 0, Assumptions())
    return estimator.fit(windows, first, Assumptions(loose=loose))[0]


@pytest.fixture(scope="module")
def site():
    return changed(paper_site(exact=False), accuracy={"pmu_magnitude": 3e-3, "pmu_angle": 3e-3})


def is_ordinary(fit):
    return fit.fits[0] and not fit.weights.prior.loose


def test_a_capacitor_may_be_off_unreported(site, tmp_path):
    script = find_script("ieee34").read_text("utf-8") + "\nedit capacitor.c848 states=[0]"
    (tmp_path / "off.dss").write_text(script)
    phasors = changed(site, feeder=str(tmp_path / "off.dss")).channels.modelled
    assert is_ordinary(fit_of(site, phasors=phasors))


def test_the_source_may_have_some_unbalance(site):
    negative_sequence = 0.02 * np.exp(2j * np.pi / 3 * np.array([0, 2, 4]))
    fit = fit_of(site, emf=1 + negative_sequence)
    assert is_ordinary(fit) and fit.chi_square[0] < 20  # Two sigmas on each of three phases.


def test_unmetered_loads_may_be_far_from_the_models(site):
    assert is_ordinary(fit_of(site, powers=site.network.leg_powers * 0.6, read=lambda va: va[:0]))


def test_unread_kvar_may_differ_from_the_models(site):
    powers = site.network.leg_powers.real + 0.6j * site.network.leg_powers.imag
    kw_only = np.vectorize(lambda va: complex(va.real, np.nan))
    assert is_ordinary(fit_of(site, powers=powers, read=kw_only))


def test_loads_that_move_together_cost_no_more_than_one_cause():
    site = paper_site("ieee123", False)
    fit = fit_of(site, powers=site.network.leg_powers * 0.7, interval_s=900)
    assert fit.chi_square[0] < 2**2 + 1  # They fall by two of their common sigmas.


def test_the_loose_prior_takes_loads_far_from_their_readings(site):
    solar = {"powers": site.network.leg_powers * -0.3, "interval_s": 900}  # None of it metered.
    assert fit_of(site, loose=True, **solar).chi_square[0] < fit_of(site, **solar).chi_square[0] / 8


def test_the_loose_prior_takes_a_load_on_a_phase_where_the_model_has_none(tmp_path):
    def feeder(phase):
        (path := tmp_path / f"{phase}.dss").write_text(
            "new circuit.c basekv=12.47 bus1=a\nnew line.l bus1=a bus2=b\n"
            f"new load.d phases=1 bus1=b.{phase} kv=7.2 kw=200\n"
            "set voltagebases=[12.47]\ncalcvoltagebases"
        )
        pmus = [{"name": "A", "bus": "a", "element": "Line.l", "trusted": True}]
        return truephase.load_site({"feeder": str(path), "pmu": [*pmus, {"name": "B", "bus": "b"}]})

    frames = truephase.Frames(np.array([TIME_NS]), feeder(2).channels.modelled[None])
    site, first = feeder(1), np.array([0])
    errors = ErrorModel.stated(site)
    windows = summarise(frames, first, site.channels, errors.angle_sigma_rad)[0]
    estimator = NodalEstimator(site, truephase.MeterReadings.none(), errors)
    [fit] = estimator.fit(windows, first, Assumptions())
    assert fit.weights.prior.loose and fit.fits[0]
