import numpy as np
import pytest
from support import EVERYTHING, paper_site, placed_site

import truephase
from truephase.arrays import NS, as_complex, as_real
from truephase.estimation.linear import Linearisation
from truephase.estimation.loads import LoadModel


@pytest.mark.parametrize("make", [paper_site, lambda: placed_site(EVERYTHING, 4)])
def test_the_linear_model_predicts_the_power_flow_to_second_order(make):
    site, random = make(), np.random.default_rng(0)
    network = site.network
    point = Linearisation.at_model(network, site.channels, network.setting)
    more = network.leg_powers * random.normal(0, 1e-3, network.leg_powers.size)
    taps = random.normal(0, 1e-4, network.setting.taps.size)
    inputs = np.zeros(point.inputs.count)
    inputs[point.inputs.legs], inputs[point.inputs.taps] = (
        as_real(np.conj(more / point.leg_voltages)),
        taps,
    )

    true = truephase.power_flow(
        network, leg_powers=network.leg_powers + more, taps=network.setting.taps + taps
    )
    change = (true - point.voltages) / network.base_volts
    assert (
        np.abs(point.respond(inputs[None])[0] / network.base_volts - change).max()
        < 0.01 * np.abs(change).max()
    )
    moved = point.moved(inputs).predicted - point.predicted
    error = np.abs(as_complex(inputs @ point.sensitivity) - moved) / site.channels.typical
    assert error.max() < 0.01 * np.abs(moved / site.channels.typical).max()


def beliefs(site, times_s, at_s, kvar=1e3):
    count = len(times_s)
    readings = truephase.MeterReadings(
        np.array(times_s) * NS,
        np.zeros(count, int),
        np.array([complex(1e3 * t, kvar) for t in times_s]),
        np.zeros(count, int),
    )
    found, epoch = LoadModel(site, readings).at(*[np.array(at_s) * NS] * 2)
    return found.power_va[epoch, 0], found.wander[epoch, 0]


def test_an_interval_reading_covers_the_time_before_it_and_ages_after():
    power, wander = beliefs(paper_site(exact=False), [900, 1800], [10, 899, 901, 2000, 9000, 90000])
    assert (power.real / 1e3).tolist() == [900, 900, 1800, 1800, 1800, 1800]
    assert wander[0] == wander[2] < wander[3] < wander[4] < wander[5]


def test_an_instantaneous_reading_stands_until_the_next():
    power, wander = beliefs(paper_site(), [10, 20], [10, 19, 20])
    assert (power.real / 1e3).tolist() == [10, 10, 20]
    assert wander[0] == wander[2] == 0 < wander[1]


def test_without_kvar_the_models_power_factor_stands_in():
    power, _ = beliefs(paper_site(), [50], [50], kvar=np.nan)
    assert power[0] == pytest.approx(50e3 + 40e3j, rel=1e-3)
