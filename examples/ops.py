"""One of each kind of operation.

alkcall serve examples/ops.py
"""

from collections.abc import AsyncIterator, Iterator

from alkcall import CallError, ErrorSpec, Item, OperationContext, OperationRegistry, streams

ops = OperationRegistry()


@ops.resource
def jobs() -> Iterator[set[str]]:
    yield {"backup", "index"}  # Open until the node stops. A model or a pool would go here.


@ops.query("math/add")
async def add(a: int, b: int) -> int:
    """Add two whole numbers."""
    return a + b


@ops.mutation("jobs/cancel", scopes=["jobs"], errors=[ErrorSpec("NO_SUCH_JOB", http_status=404)])
def cancel(job: str) -> None:
    """Cancel a job. A plain function runs in a worker thread."""
    if job not in jobs.value:
        raise CallError("NO_SUCH_JOB", f"no job {job}", details={"job": job})
    jobs.value.discard(job)


@ops.query("report/total", uses=["math/add"])
async def total(ctx: OperationContext) -> int:
    """Compose another operation, which may be on another node."""
    ctx.log("adding up")
    return await ctx.env.invoke("math/add", {"a": 1, "b": 2})


@ops.subscription("log/tail", resumable=True)
async def tail(ctx: OperationContext, count: int = 10) -> AsyncIterator[Item[str]]:
    """Lines of a log. A reader that is cut off goes on after its last one."""
    for n in range(int(ctx.resume_from or -1) + 1, count):
        yield Item(f"line {n}", cursor=str(n))


@ops.subscription("log/pages", uses=["log/tail"])
async def pages(ctx: OperationContext, size: int = 4) -> AsyncIterator[list[str]]:
    """Transform another subscription."""
    async with streams.batch(ctx.subscribe("log/tail"), size, seconds=1) as batches:
        async for page in batches:
            yield page
