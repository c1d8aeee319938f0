from unittest import mock

from alkcall.bridges import own_thread


def test_a_clients_thread_never_keeps_the_program_from_exiting():
    assert own_thread.OwnThread(bool).daemon


def test_a_thread_does_not_end_while_it_is_in_a_forked_child():
    with mock.patch.object(own_thread, "os") as os, mock.patch.object(own_thread, "time") as time:
        os.getpid.side_effect = [1, 2, 2, 1]
        own_thread.OwnThread(bool).run()
    assert time.sleep.call_count == 2
