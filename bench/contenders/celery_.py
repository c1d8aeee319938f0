"""A Celery task that does nothing. As a job is, it is run again if its worker dies."""

import os

from celery import Celery

app = Celery("bench", broker=(url := os.environ["BENCH_REDIS"]), backend=url)
app.conf.update(task_acks_late=True, worker_prefetch_multiplier=64)


@app.task(name="nothing")
def nothing() -> None:
    pass
