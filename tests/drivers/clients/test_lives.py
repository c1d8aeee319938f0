"""Clients in programs that fork, exit, are interrupted, or run under gevent."""

import pytest

from tests.support.daemons import OPERATIONS

PRELUDE = """
        import gc, os, signal, sys, time, warnings, alkcall
        warnings.simplefilter("ignore", DeprecationWarning)  # Of a fork beside threads
"""


@pytest.mark.parametrize("scheme", ["tcp", "tls", "ws"])
def test_a_forked_child_dials_for_itself_and_its_parent_is_unharmed(scheme, addresses, program):
    script = """
        conn = alkcall.sync.connect(sys.argv[1])
        with conn.subscribe("test/count", {"to": 50_000}) as items:
            received = [next(items)]
            for closes in (False, True):
                if (child := os.fork()) == 0:
                    print(conn.call("test/echo", {"value": "child"}), flush=True)
                    try:
                        list(items)
                    except alkcall.CallError as error:
                        print(error.reason, flush=True)
                    if closes:
                        conn.close()
                    sys.exit()  # Which leaves the parent's block
                assert os.waitpid(child, 0)[1] == 0
            received += items
        print(received == list(range(50_000)), conn.call("test/echo", {"value": "parent"}))
    """
    assert program(PRELUDE + script, addresses[scheme]) == ["child", "connection_closed"] * 2 + [
        "True",
        "parent",
    ]


def test_a_pool_of_processes_can_share_an_asyncio_connection(addresses, program):
    script = """
        import asyncio, multiprocessing
        def work(n):
            return asyncio.run(conn.call("test/echo", {"value": n}))
        async def main():
            global conn
            async with alkcall.aio.connect(sys.argv[1]) as conn:
                await conn.call("test/echo")
                with multiprocessing.get_context("fork").Pool(2) as pool:
                    print(*pool.map(work, range(4)))
                print(await conn.call("test/echo", {"value": "parent"}))
        asyncio.run(main())
    """
    assert program(PRELUDE + script, addresses["tcp"]) == ["0", "1", "2", "3", "parent"]


def test_a_child_does_not_keep_a_dead_parents_stream_running(daemons, program):
    script = """
        conn = alkcall.sync.connect(sys.argv[1])
        with conn.subscribe("test/count", {"to": 1, "hang": True}) as items:
            next(items)
            if os.fork():
                os._exit(0)
            give_up = time.monotonic() + 8  # Before any heartbeat could notice
            while "finished" not in conn.call("test/counts") and time.monotonic() < give_up:
                time.sleep(0.01)
            print(conn.call("test/counts").get("finished"))
    """
    assert program(PRELUDE + script, daemons.start(OPERATIONS).address) == ["1"]


LEFT_OPEN = {
    "a half-read generator": """
        def numbers():
            with conn.subscribe("test/count", {"to": 10**9}) as items:
                yield from items
        next(reader := numbers())
    """,
    "a finalizer that calls and closes": """
        class Service:
            def __del__(self, conn=conn, error=alkcall.CallError):
                try:
                    conn.call("test/echo")
                except error:
                    conn.close()
        service = Service()
    """,
    "a daemon thread in mid-call": """
        import threading
        def call():
            while True:
                conn.call("test/echo")
        threading.Thread(target=call, daemon=True).start()
        conn.call("test/wait", {"seconds": 0.05})
    """,
    "a call at exit": """
        import atexit
        atexit.register(conn.call, "test/echo")
    """,
    "an asyncio generator": """
        import asyncio
        async def numbers():
            async with alkcall.aio.connect(sys.argv[1]) as conn:
                async with conn.subscribe("test/count", {"to": 10**9}) as items:
                    async for item in items:
                        yield item
        async def main():
            global reader
            await anext(reader := numbers())
        asyncio.run(main())
    """,
}


@pytest.mark.parametrize("scheme", ["tcp", "ws"])
@pytest.mark.parametrize("left", LEFT_OPEN)
def test_a_program_exits_whatever_it_left_open(left, scheme, addresses, program):
    script = f"""
        conn = alkcall.sync.connect(sys.argv[1])
        {LEFT_OPEN[left]}
        print("end")
    """
    assert program(PRELUDE + script, addresses[scheme]) == ["end"]


@pytest.mark.parametrize("scheme", ["tcp", "ws"])
@pytest.mark.slow
def test_the_collector_may_leave_streams_and_make_calls_at_any_moment(scheme, daemons, program):
    script = """
        conn = alkcall.sync.connect(sys.argv[1])
        def numbers():
            with conn.subscribe("test/count", {"to": 1, "hang": True}) as items:
                yield from items
        answers = []
        class Reader:
            def __init__(self):
                self.cycle, self.numbers = self, numbers()
                next(self.numbers)
            def __del__(self):
                if "ws://" not in sys.argv[1]:
                    answers.append(conn.call("test/echo", {"value": 1}))
        for n in range(200):
            gc.disable()
            Reader()
            gc.set_threshold(gc.get_count()[0] + 1 + n % 50, 1, 1)
            gc.enable()
            assert conn.call("test/echo", {"value": n}) == n
        gc.collect()
        while conn.call("test/counts").get("finished") != 200:
            time.sleep(0.01)
        print(len(answers))
    """
    address = daemons.start(OPERATIONS).address
    expected = {"tcp": "200", "ws": "0"}[scheme]
    assert program(PRELUDE + script, f"{scheme}://{address}") == [expected]


@pytest.mark.slow
def test_an_interruption_at_any_moment_leaves_the_connection_usable_and_no_stream_with_a_gap(
    addresses, program
):
    script = """
        import random
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")
        conn, rng = alkcall.sync.connect(sys.argv[1]), random.Random(0)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        sys.unraisablehook = lambda _: signal.setitimer(signal.ITIMER_REAL, 0.001)
        for n in range(300):
            with conn.subscribe("test/count", {"to": 10**9}) as items:
                last = next(items)
                try:
                    signal.setitimer(signal.ITIMER_REAL, rng.uniform(0.0001, 0.004))
                    while True:
                        last = next(items)
                        if last % 50 == 0:
                            conn.call("test/echo")
                except KeyboardInterrupt:
                    pass
                try:
                    more = [next(items) for _ in range(2000)]
                except alkcall.CallError:
                    more = []
                # As with any iterator, the one item that was being returned may be lost.
                assert not more or (more[0] - last in (1, 2) and more[-1] - more[0] == 1999)
            assert conn.call("test/echo", {"value": n}) == n
        print("usable")
    """
    assert program(PRELUDE + script, addresses["tcp"]) == ["usable"]


@pytest.mark.parametrize("threads", ["True", "False"])
@pytest.mark.parametrize("scheme", ["tcp", "tls"])
@pytest.mark.slow
def test_greenlets_share_a_connection_and_block_no_other(scheme, threads, addresses, program):
    script = """
        import sys
        from gevent import monkey
        monkey.patch_all(thread=sys.argv[2] == "True")
        import gevent, alkcall
        conn = alkcall.sync.connect(sys.argv[1].replace("127.0.0.1", "localhost"))
        def count():
            with conn.subscribe("test/count", {"to": 5000}) as items:
                return sum(items)
        waiting = gevent.spawn(conn.call, "test/wait")
        jobs = [gevent.spawn(conn.call, "test/echo", {"value": n}) for n in range(50)]
        print(gevent.spawn(count).get(), sum(job.get() for job in jobs), waiting.ready())
        waiting.kill()
        with gevent.Timeout(0.05, False):
            conn.call("test/wait")
        print(conn.call("test/echo", {"value": "still"}))
        try:
            alkcall.sync.connect("ws://127.0.0.1:1")
        except alkcall.ConnectError as error:
            print("gevent" in str(error))
    """
    assert program(script, addresses[scheme], threads) == [
        "12497500",
        "1225",
        "False",
        "still",
        "True",
    ]


def test_a_gevent_worker_that_was_forked_dials_for_itself(addresses, program):
    script = """
        from gevent import monkey
        monkey.patch_all()
        import gevent, os, sys, alkcall
        conn = alkcall.sync.connect(sys.argv[1])
        conn.call("test/echo")
        gevent.sleep(0.2)
        if (child := os.fork()) == 0:
            gevent.sleep(0.1)  # The parent's greenlets live on here.
            print(conn.call("test/echo", {"value": "child"}), flush=True)
            sys.exit()
        os.waitpid(child, 0)
        print(conn.call("test/echo", {"value": "parent"}))
    """
    assert program(script, addresses["tcp"]) == ["child", "parent"]
