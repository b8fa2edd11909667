import threading

import pytest

from truephase import threads


@pytest.fixture(params=[1, 3], autouse=True)
def cores(request, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: request.param)
    yield
    assert not [own for own in threading.enumerate() if own.name.startswith("truephase_")]


def test_items_keep_their_order_and_few_are_made_ahead():
    made, written = [], []
    items = threads.ahead(made.append(k) or k for k in range(50))
    with threads.behind() as hand_over:
        for number, item in enumerate(threads.mapped(lambda k: -k, items)):
            assert len(made) < number + 8
            hand_over(written.append, item)
    assert written == [-k for k in range(50)]


def test_an_error_in_another_thread_is_raised_here():
    with pytest.raises(ZeroDivisionError):
        list(threads.ahead(1 / k for k in (2, 1, 0, 3)))
    with pytest.raises(ZeroDivisionError):
        list(threads.mapped(lambda k: 1 / k, (2, 1, 0, 3)))
    with pytest.raises(ZeroDivisionError), threads.behind() as hand_over:
        hand_over(divmod, 1, 0)


def test_a_task_on_a_cluster_keeps_to_its_own_thread(monkeypatch):
    monkeypatch.undo()  # The true count of cores.
    before = threads.cores()
    with threads.on_one_core():
        used = set(threads.mapped(lambda _: threading.get_ident(), range(20)))
    assert used == {threading.get_ident()} and threads.cores() == before
