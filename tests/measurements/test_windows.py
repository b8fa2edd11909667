import numpy as np
import pytest
from support import paper_site

from truephase import Frames
from truephase.arrays import RunSums
from truephase.measurements.grouping import Grouper
from truephase.measurements.steps import find_steps

SIGMA = 0.003


def grouped(spoil, frames=90, true_sigma=SIGMA):
    channels, random = paper_site().channels, np.random.default_rng(0)
    seconds = np.arange(frames) / 30
    noise = random.normal(0, true_sigma, (frames, len(channels), 2)) @ [1, 1j]
    phasors = channels.modelled * np.exp(noise + 2j * np.pi * 0.7 * seconds[:, None])
    spoil(phasors, channels)
    sigma = np.full(len(channels), SIGMA)
    time_ns = 10**18 + np.rint(seconds * 1e9).astype(np.int64)
    return Grouper(channels, 1.0, sigma, sigma * 2**0.5).feed(Frames(time_ns, phasors), last=True)


def test_means_are_those_of_the_first_frame_despite_off_nominal_frequency():
    channels, windows = paper_site().channels, grouped(lambda *_: None).windows
    true = channels.modelled * np.exp(2j * np.pi * 0.7 * np.arange(3))[:, None]
    assert np.abs(windows.phasors / true - 1).max() < 0.003


@pytest.mark.parametrize("frame", [30, 44, 59])
@pytest.mark.parametrize("pmu", [0, 2])
def test_a_lone_spike_is_left_out_even_on_the_reference_or_at_an_edge(frame, pmu):
    def spike(phasors, channels):
        phasors[frame, channels.pmu == pmu] *= np.exp(0.38j)

    found, clean = grouped(spike), grouped(lambda *_: None)
    assert len(found.windows) == 3 and found.spikes.any()
    assert np.nanmax(np.abs(found.jump_rad)) < 0.03
    assert np.abs(found.windows.phasors / clean.windows.phasors - 1).max() < 0.002


@pytest.mark.parametrize("lost", [43, 45])
def test_a_spike_beside_a_lost_frame_is_left_out_too(lost):
    def spike(phasors, channels):
        phasors[44, channels.pmu == 2] *= np.exp(0.38j)
        phasors[lost] = np.nan

    found, clean = grouped(spike).windows, grouped(lambda *_: None).windows
    assert len(found) == 3 and np.abs(found.phasors / clean.phasors - 1).max() < 0.002


@pytest.mark.parametrize("size", [0.025, 0.9, np.pi])
def test_a_window_is_cut_at_a_step(size):
    def step(phasors, channels):
        phasors[43:, channels.pmu == 3] *= np.exp(1j * size)

    found = grouped(step)
    assert found.windows.frames.tolist() == [30, 13, 17, 30]
    assert found.opens_window.tolist() == [True, True, False, True]


@pytest.mark.parametrize("lost", [42, 43, 44])
def test_a_step_is_placed_even_if_the_reference_loses_that_frame(lost):
    def step(phasors, channels):
        phasors[43:, channels.pmu == 3] *= np.exp(0.9j)
        phasors[lost, channels.pmu == 0] = np.nan

    assert grouped(step).windows.frames.tolist() == [30, 13, 17, 30]


@pytest.mark.parametrize("pmu", [0, 2])
def test_a_small_step_is_cut_if_the_pmus_are_quieter_than_stated(pmu):
    def step(phasors, channels):
        phasors[57:, channels.pmu == pmu] *= np.exp(0.004j)

    assert grouped(step).windows.frames.tolist() == [30, 30, 30]
    assert grouped(step, true_sigma=1e-4).windows.frames.tolist() == [30, 27, 3, 30]


@pytest.mark.parametrize("pmu", [0, 2])
def test_the_spread_shows_a_step_that_is_too_small_to_cut(pmu):
    def step(phasors, channels):
        phasors[57:, channels.pmu == pmu] *= np.exp(0.001j)

    spread_rad = grouped(step, true_sigma=1e-5).windows.spread_rad
    assert spread_rad[:, pmu] == pytest.approx([0, 0.001 * 27 / 30, 0], abs=5e-5)


def test_a_frozen_channel_is_marked_but_noiseless_data_is_not():
    def freeze(phasors, channels):
        phasors[30:, 7] = phasors[30, 7]

    def quieten(phasors, channels):
        phasors[:] = channels.modelled

    assert np.argwhere(grouped(freeze).frozen).tolist() == [[1, 7], [2, 7]]
    assert not grouped(quieten).frozen.any()


def test_a_slope_is_no_step_and_a_pulse_has_two():
    seconds, noise = np.arange(60) / 60, np.random.default_rng(1).normal(0, SIGMA, 60)
    assert find_steps(seconds, noise + 0.5 * seconds, SIGMA**2) == ([], [])
    assert sorted(find_steps(seconds, noise + 0.1 * (abs(seconds - 0.5) < 0.09), SIGMA**2)[0]) == [
        25,
        36,
    ]


def test_sums_by_pmu_equal_a_product_with_ones_for_any_number_of_pmus():
    random = np.random.default_rng(0)
    owner = np.sort(random.integers(70, size=150))
    values = random.normal(size=(4, 150))
    assert RunSums(owner, 70)(values) == pytest.approx(values @ np.eye(70)[owner])
