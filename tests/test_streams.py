import pytest
import trio

from alkcall import CallError, OperationContext, OperationRegistry, streams
from tests.support.nodes import client, collect, ends_clean, fails, has, node, steady, until
from tests.support.operations import Service


async def double(n):
    return 2 * n


@pytest.mark.parametrize(
    ("flow", "expected"),
    [
        (lambda: streams.map([1, 2], double), [2, 4]),
        (lambda: streams.filter(range(5), lambda n: n % 2), [1, 3]),
        (lambda: streams.take(range(5), 2), [0, 1]),
        (lambda: streams.take(range(5), 0), []),
        (lambda: streams.take([1], 3), [1]),
        (lambda: streams.batch(range(5), 2), [[0, 1], [2, 3], [4]]),
        (lambda: streams.dedupe([1, True, {"a": [1]}, 1, {"a": [1]}]), [1, True, {"a": [1]}]),
        (lambda: streams.dedupe("aAbca", str.lower, remember=2), list("abca")),
        (lambda: streams.window(range(5), 3), [[0, 1, 2], [1, 2, 3], [2, 3, 4]]),
        (lambda: streams.window(range(5), 2, step=2), [[0, 1], [2, 3]]),
        (lambda: streams.flatten([[1], [], streams.take(range(9), 2)]), [1, 0, 1]),
        (
            lambda: streams.group_by([1, 3, 2, 5], lambda n: n % 2),
            [(1, [1, 3]), (0, [2]), (1, [5])],
        ),
        (lambda: streams.chain([1], [2, 3]), [1, 2, 3]),
        (lambda: streams.join(), []),
        (
            lambda: streams.pipe(
                range(9), lambda s: streams.map(s, double), lambda s: streams.take(s, 2)
            ),
            [0, 2],
        ),
    ],
)
async def test_what_each_operator_gives(flow, expected):
    assert await streams.collect(flow()) == expected


async def timed(*moments):
    for moment in moments:
        await trio.sleep_until(moment)
        yield moment


async def test_operators_that_depend_on_time(autojump_clock):
    assert await streams.collect(streams.join(timed(1, 4), timed(2, 3))) == [1, 2, 3, 4]
    batches = streams.map(
        streams.batch(timed(10, 11, 12, 13, 20), 3, seconds=5), lambda b: (b, trio.current_time())
    )
    assert await streams.collect(batches) == [([10, 11, 12], 12), ([13], 18), ([20], 20)]
    assert await streams.reduce(timed(1, 2), lambda total, n: total + n, 10) == 13


OPERATORS = {
    "map": lambda s: streams.map(s, str),
    "filter": lambda s: streams.filter(s, lambda _: True),
    "take": lambda s: streams.take(s, 99),
    "batch": lambda s: streams.batch(s, 2),
    "timed batch": lambda s: streams.batch(s, 2, 1),
    "dedupe": streams.dedupe,
    "window": lambda s: streams.window(s, 2),
    "flatten": lambda s: streams.flatten([s]),
    "group_by": lambda s: streams.group_by(s, str),
    "chain": lambda s: streams.chain(s, []),
    "join": lambda s: streams.join(s, []),
    "pipe": lambda s: streams.pipe(s, streams.dedupe),
}


@pytest.mark.parametrize("ending", ["break", "cancel", "reader fails", "source fails"])
@pytest.mark.parametrize("name", OPERATORS)
async def test_each_operator_keeps_backpressure_and_closes_its_source(name, ending, autojump_clock):
    log = []

    async def source():
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(trio.sleep_forever)
                for n in range(5 if ending == "source fails" else 50):
                    log.append(n)
                    yield n
                nursery.cancel_scope.cancel()
            raise KeyError
        finally:
            log.append("closed")

    with pytest.raises(KeyError) if "fails" in ending else trio.CancelScope() as scope:
        async with OPERATORS[name](source()) as items:
            async for _ in items:
                if ending == "source fails":
                    continue
                await trio.sleep(100)
                assert len(log) <= 4
                if ending == "break":
                    break
                if ending == "reader fails":
                    raise KeyError
                scope.cancel()
    assert log[-1] == "closed"


async def test_a_batch_gives_what_it_holds_before_an_error():
    async def source():
        yield 1
        raise CallError("BAD", "no more")

    received = []
    with fails("BAD"):
        async with streams.batch(source(), 5, 60) as batches:
            async for batch in batches:
                received.append(batch)
    assert received == [[1]]


def test_a_flow_cannot_be_iterated_unopened():
    with pytest.raises(TypeError, match="async with"):
        aiter(streams.map([], str))


async def test_a_handler_transforms_a_remote_subscription_within_its_reach():
    service, ops = Service(), OperationRegistry()

    @ops.subscription("a/pairs", uses=["test/chunks"])
    async def pairs(ctx: OperationContext, name: str = "test/chunks"):
        async with streams.batch(ctx.subscribe(name, {"to": 10**6, "size": 4000}), 2) as batches:
            async for batch in batches:
                yield batch

    async with (
        node(service.ops) as worker,
        node(ops, peers=[worker], window=2**16) as hub,
        client(hub) as conn,
    ):
        await has(hub, "test/chunks")
        async with ends_clean(worker, hub, conn):
            async with conn.subscribe("a/pairs") as items:
                assert await anext(items) == [bytes(4000), b"\0\0\0\1" * 1000]
                assert await steady(lambda: service.counts["produced"]) < 200
            await until(lambda: service.counts["finished"])
            with fails("NOT_FOUND", match="uses"):
                await collect(conn, "a/pairs", {"name": "test/count"})


async def test_a_source_whose_turn_never_came_is_closed_too():
    send, receive = trio.open_memory_channel(0)
    assert await streams.collect(
        streams.take(streams.chain([1], streams.map(receive, str)), 1)
    ) == [1]
    assert send.statistics().open_receive_channels == 0
