"""Celery, with Redis as its broker and its result backend. Usage: celery_tasks.py URL"""

import os
import sys

from celery import Celery, chord

from processes import worker

app = Celery()


@app.task(name="add")
def add(*numbers):
    return sum(numbers)


@app.task(name="total")
def total(numbers):
    return sum(numbers)


@app.task(name="succeed_on_retry", bind=True)
def succeed_on_retry(task):
    if task.request.retries == 0:
        raise task.retry(countdown=0.1)
    return task.request.retries


if __name__ == "__main__":
    os.environ["CELERY_BROKER_URL"] = os.environ["CELERY_RESULT_BACKEND"] = sys.argv[1]
    with worker("celery", "--app", "celery_tasks", "worker", "--concurrency", "2"):
        assert add.delay(2, 3).get(timeout=60) == 5
        assert (add.s(1, 1) | add.s(10)).delay().get(timeout=30) == 12
        assert chord(add.s(n, n) for n in range(20))(total.s()).get(timeout=30) == 380
        assert succeed_on_retry.delay().get(timeout=30) == 1
        assert isinstance(add.delay("text").get(timeout=30, propagate=False), TypeError)
        # Remote control goes out by Pub/Sub, and its replies come back in a list.
        [reply] = app.control.ping(timeout=30, limit=1)
        assert list(reply.values()) == [{"ok": "pong"}]
