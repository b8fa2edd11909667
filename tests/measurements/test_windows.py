import numpy as np
import pytest
from support import paper_site

from truephase import Frames
from truephase.arrays import RunSums
from truephase.measurements.grouping import Grouper
from truephase.measurements.steps import find_steps

SIGMA = 0.003


def grouped(spoil, frames=90, true_sigma=SIGMA, window_s=1.0):
    channels, random = paper_site().channels, np.random.default_rng(0)
    seconds = np.arange(frames) / 30
    noise = random.normal(0, true_sigma, (frames, len(channels), 2)) @ [1, 1j]
    phasors = channels.modelled * np.exp(noise + 2j * np.pi * 0.7 * seconds[:, None])
    spoil(phasors, channels)
    sigma = np.full(len(channels), SIGMA)
    time_ns = 10**18 + np.rint(seconds * 1e9).astype(np.int64)
    return Grouper(channels, window_s, sigma, sigma * 2**0.5).feed(
        Frames(time_ns, phasors), last=True
    )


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


@pytest.mark.parametrize("count", [1, 2, 11])
def test_values_held_over_lost_frames_are_lost_and_cut_nothing(count):
    def hold(phasors, channels):
        phasors[40 : 40 + count, channels.pmu == 2] = phasors[39, channels.pmu == 2]

    found, clean = grouped(hold), grouped(lambda *_: None)
    assert len(found.windows) == 3 and not found.frozen.any()
    assert np.abs(found.windows.phasors / clean.windows.phasors - 1).max() < 0.002


@pytest.mark.parametrize("live", [slice(0), slice(0, 33), slice(57, None), slice(40, 50)])
def test_a_de_energised_terminals_noise_is_no_voltage(live):
    is_dead = np.ones(90, bool)
    is_dead[live] = False

    def open_the_line(phasors, channels):
        noise = np.random.default_rng(1).normal(size=(*phasors.shape, 2)) @ [1, 1j]
        cells = np.ix_(is_dead, channels.pmu == 2)
        phasors[cells] = (5e-4 * channels.typical * noise)[cells]

    windows = grouped(open_the_line).windows
    first = np.rint((windows.first_ns - 10**18) * 30e-9).astype(int)
    volts = np.abs(windows.phasors[:, paper_site().channels.of(2, voltage=True)[0]])
    assert ((volts == 0) == is_dead[first]).all() and len(windows) <= 5


@pytest.mark.parametrize("held", [0, 5])
def test_a_small_step_is_cut_in_a_swing_where_loads_move_or_values_were_held(held):
    def step(phasors, channels):
        own = channels.pmu == 2
        phasors[:, own] *= np.exp(0.004j * np.sin(np.arange(90) / 15))[:, None]
        phasors[44:, own] *= np.exp(0.01j) * np.where(channels.is_voltage, 1, 1.1)[own]
        phasors[44 - held : 44, own] = phasors[43 - held, own]

    assert grouped(step, true_sigma=1e-4).windows.frames.tolist() == [30, 14, 16, 30]


@pytest.mark.parametrize("pmu", [0, 2])
def test_a_window_of_two_frames_is_cut_at_a_small_step(pmu):
    def step(phasors, channels):
        phasors[5:, channels.pmu == pmu] *= np.exp(0.008j)

    found = grouped(step, frames=8, true_sigma=1e-4, window_s=1 / 15).windows
    assert found.frames.tolist() == [2, 2, 1, 1, 2]


def test_a_window_is_cut_where_a_steep_ramp_begins():
    def ramp(phasors, channels):
        phasors[44:, channels.pmu == 2] *= np.exp(0.005j * np.arange(1, 47))[:, None]

    assert grouped(ramp, true_sigma=1e-4).windows.frames.tolist() == [30, 14, 16, 30]


def test_an_island_two_hertz_off_is_averaged_as_well_as_any_other_pmu():
    def slip(phasors, channels):
        phasors[:, channels.pmu > 2] *= np.exp(4j * np.pi * np.arange(90) / 30)[:, None]
        phasors[31:36, channels.pmu == 4] = np.nan

    found, clean = grouped(slip, true_sigma=1e-4).windows, grouped(lambda *_: None).windows
    turned = (found.phasors / clean.phasors)[:, paper_site().channels.pmu > 2]
    assert np.abs(turned / turned[:, :1] - 1).max() < 0.004
    assert found.drift_rad_per_s[:, 3:] == pytest.approx(4 * np.pi, rel=1e-3)


def test_a_swing_cuts_no_window():
    def swing(phasors, channels):
        phasors[:, channels.pmu == 2] *= np.exp(0.1j * np.sin(np.arange(90) / 5))[:, None]

    assert len(grouped(swing, true_sigma=1e-4).windows) == 3


@pytest.mark.parametrize("spread_over", [1, 2])
@pytest.mark.parametrize("frame", [30, 44, 59])
def test_a_lone_jump_is_sized_in_the_midst_of_a_swing(frame, spread_over):
    def step(phasors, channels):
        turn = 0.02 * np.sin(np.arange(90) / 15)
        turn += 0.01 * np.clip((np.arange(90) - frame + 1) / spread_over, 0, 1)
        phasors[:, channels.pmu == 2] *= np.exp(1j * turn)[:, None]

    found = grouped(step, true_sigma=1e-4).step
    [[size_rad, variance]] = found[np.isfinite(found[:, 2, 0]), 2]
    assert (
        size_rad == pytest.approx(0.01, abs=3 * float(variance) ** 0.5)
        and np.isfinite(found).sum() == 2
    )
    assert variance < (1e-3 if spread_over == 1 else 4e-3) ** 2


@pytest.mark.parametrize(
    "change", ["voltage", "current", "another voltage", "another angle", "every angle"]
)
def test_a_jump_with_anything_else_changed_is_not_lone(change):
    def switch(phasors, channels):
        own = channels.pmu == 2
        phasors[44:, own | (change == "every angle")] *= np.exp(0.01j)
        phasors[44:, own & channels.is_voltage] *= 1.002 if change == "voltage" else 1
        phasors[44:, own & ~channels.is_voltage] *= 1.05 if change == "current" else 1
        phasors[44:, channels.pmu == 4] *= 1.02 if change == "another voltage" else 1
        phasors[44:, channels.pmu == 3] *= np.exp(0.005j * (change == "another angle"))

    assert np.isnan(grouped(switch, true_sigma=1e-4).step).all()


def test_a_change_of_size_is_seen_in_the_midst_of_a_swing_of_sizes():
    def switch(phasors, channels):
        phasors *= np.exp(0.002 * np.arange(90))[:, None]
        phasors[44:, channels.pmu == 2] *= 1.004 * np.exp(0.03j)

    assert np.isnan(grouped(switch, true_sigma=1e-4).step).all()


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
