import pytest

from truephase.live.transport.aligner import Aligner

PERIOD = 0.02
START = 1_700_000_000


def play(leads, latencies=None, silent=(), seconds=20.0):
    """Run senders whose clocks lead by `leads(sender, now)`; return (delay, senders) by instant."""
    count = len(latencies)
    aligner, released = Aligner(0.1), {}
    for sender in range(count):
        aligner.join((sender, "", 1), round(PERIOD * 1e9), 1.5 if sender == 0 else 1, 1e-9)
    for tick in range(round(seconds * 200)):
        now = tick / 200
        for sender in range(count):
            made = round((now - latencies[sender]) * 200)
            if (
                made >= 0
                and made % 4 == 0
                and not any(s == sender and a <= now < b for s, a, b in silent)
            ):
                aligner.put(
                    (sender, "", 1),
                    (START * 200 + made + round(200 * leads(sender, now))) * 5_000_000,
                    sender,
                    now,
                    check=bytes([tick % 251]),
                )
        for time_ns, items in aligner.release(now):
            made = (time_ns - START * 10**9) / 1e9
            released[round(made, 3)] = round(now - made, 3), set(items.values())
    return released


def between(released, start, stop):
    chosen = [own for made, own in released.items() if start <= made < stop]
    assert len(chosen) == round((stop - start) / PERIOD)
    return max(delay for delay, _ in chosen), set.intersection(*(senders for _, senders in chosen))


def test_an_instant_goes_as_soon_as_its_slowest_sender_has_come():
    assert between(play(lambda *_: 0, [0, 0.01, 0.06]), 0, 19) == (0.06, {0, 1, 2})


def test_a_silent_sender_is_waited_for_once_and_taken_back_when_it_returns():
    released = play(lambda *_: 0, [0, 0, 0.04], silent=[(2, 5, 12)])
    assert between(released, 4.9, 5.1)[0] <= 0.11
    assert between(released, 5.2, 11.9) == (0, {0, 1})
    assert between(released, 12.2, 19) == (0.04, {0, 1, 2})


@pytest.mark.parametrize("lead", [-3600, -5, -1, 1, 5, 3600])
@pytest.mark.parametrize(("count", "odd"), [(2, 1), (3, 1), (3, 0)])
def test_a_sender_that_runs_ahead_or_behind_neither_stalls_nor_flushes_the_others(lead, count, odd):
    released = play(lambda sender, now: lead * (sender == odd and 4 <= now < 12), [0] * count)
    delay, senders = between(released, 0, 19)
    assert delay <= 0.11 and senders >= set(range(count)) - {odd}
    assert between(released, 4.5, 11)[0] == 0
    assert between(released, 12.5, 19) == (0, set(range(count)))


def test_a_short_silence_of_the_majority_does_not_hand_time_to_a_sender_that_is_ahead():
    released = play(lambda sender, now: 5 * sender, [0, 0], silent=[(0, 8, 9)])
    assert between(released, 9.1, 19) == (0, {0, 1})


def test_one_wild_timestamp_from_the_only_sender_moves_nothing():
    released = play(lambda sender, now: 1e6 * (now == 5), [0])
    assert len(released) == 1000 and max(released) < 20


def test_a_stream_that_starts_over_is_followed():
    released = play(lambda sender, now: -600 * (now >= 5), [0, 0])
    assert between(released, -595, -581)[1] == {0, 1}
