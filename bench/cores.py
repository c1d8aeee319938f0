"""A handler that only computes, served by one worker process and by two."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import alkcall
from bench.loads import HOST
from bench.processes import daemon, free_port

ops = alkcall.OperationRegistry()


@ops.query("bench/compute")
def compute() -> int:
    return sum(number * number for number in range(500_000))


def rate(port: int, calls: int = 60) -> float:
    with alkcall.sync.connect(f"{HOST}:{port}") as conn, ThreadPoolExecutor(4) as pool:
        conn.call("bench/compute")
        began = time.perf_counter()
        list(pool.map(conn.call, ["bench/compute"] * calls))
        return calls / (time.perf_counter() - began)


if __name__ == "__main__":
    plain, two = free_port(), free_port()
    with daemon(plain, "bench.cores"), daemon(two, "bench.cores", "--workers", 2):
        ratios = [rate(two) / rate(plain) for _ in range(5)]
    print(f"--workers 2 is {statistics.median(ratios):.2f} times as fast as one process")
