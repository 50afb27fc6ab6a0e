"""RQ, with its forking worker. Usage: rq_jobs.py URL"""

import sys

import redis
from rq import Queue, Retry, Worker
from rq.results import Result

from processes import worker


def result_of(job):
    # Each wait must end within redis-py's default socket timeout.
    for _ in range(60):
        if result := job.latest_result(timeout=1):
            return result.return_value
    raise TimeoutError(job.description)


url = sys.argv[1]
queue = Queue(connection=redis.from_url(url))

powers = [queue.enqueue("builtins.pow", 2, exponent) for exponent in range(10)]
failing = queue.enqueue("math.sqrt", -1, retry=Retry(max=1))
dependent = queue.enqueue("builtins.len", "four", depends_on=powers[-1])
assert dependent.get_status() == "deferred"

with worker("rq", "worker", "--url", url):
    assert result_of(dependent) == 4
    assert [job.return_value() for job in powers] == [2**exponent for exponent in range(10)]
    # By now the worker has run out of jobs, and waits for the next.
    assert result_of(queue.enqueue("builtins.abs", -7)) == 7
    assert Worker.count(queue=queue) == 1

assert failing.latest_result().type == Result.Type.FAILED
assert queue.failed_job_registry.get_job_ids() == [failing.id]
assert (len(queue), queue.finished_job_registry.count, Worker.count(queue=queue)) == (0, 12, 0)
