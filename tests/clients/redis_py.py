"""redis-py on one connection pool. Usage: redis_py.py URL [PROTOCOL]"""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis


def pipelines(client):
    pipeline = client.pipeline(transaction=False)
    for _ in range(500):
        pipeline.incr("hits")
    assert pipeline.execute() == list(range(1, 501))

    pipeline = client.pipeline().hset("user", "name", "Ann").incr("user").hgetall("user")
    added, error, user = pipeline.execute(raise_on_error=False)
    assert (added, user) == (1, {b"name": b"Ann"})
    assert "WRONGTYPE" in str(error)


def watched_transactions(client):
    def double(meanwhile):
        with client.pipeline(transaction=True) as pipeline:
            pipeline.watch("balance")
            balance = int(pipeline.get("balance"))
            meanwhile()
            pipeline.multi()
            pipeline.set("balance", balance * 2)
            try:
                return [bool(reply) for reply in pipeline.execute()]
            except redis.WatchError:
                return "aborted"

    client.set("balance", 10)
    assert double(meanwhile=lambda: client.set("balance", 21)) == "aborted"
    # A change of leader also aborts a transaction, so applications try again.
    tries = (double(meanwhile=lambda: client.set("{balance}:other", 1)) for _ in range(5))
    assert [True] in tries
    assert client.get("balance") == b"42"


def locks(client):
    def count_under_lock(_):
        with client.lock("mutex", timeout=300, sleep=0.005) as lock:
            client.set("count", int(client.get("count") or 0) + 1)
            assert lock.extend(30)
            assert not client.lock("mutex").acquire(blocking=False)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(count_under_lock, range(20)))
    assert client.get("count") == b"20"
    assert not client.lock("mutex").locked()


def pub_sub(client):
    with client.pubsub() as subscriber:
        subscriber.subscribe("news")
        subscriber.psubscribe("ne*")
        confirmations = [subscriber.get_message(timeout=10)["type"] for _ in range(2)]
        assert confirmations == ["subscribe", "psubscribe"]
        assert client.publish("news", "hello") == 2
        messages = [subscriber.get_message(timeout=10) for _ in range(2)]
        received = {(message["type"], message["data"]) for message in messages}
        assert received == {("message", b"hello"), ("pmessage", b"hello")}


def blocking_pops(client):
    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(client.blpop, "queue", timeout=30)
        assert client.brpop("nothing", timeout=0.2) is None
        assert not waiting.done()
        client.rpush("queue", "job")
        assert list(waiting.result()) == [b"queue", b"job"]


def scans(client):
    keys = {b"item:%d" % number for number in range(300)}
    pipeline = client.pipeline(transaction=False)
    for key in keys:
        pipeline.set(key, 1).sadd("items", key)
    pipeline.execute()
    assert set(client.scan_iter("item:*")) == keys
    assert set(client.sscan_iter("items")) == keys
    assert client.delete(*keys) == len(keys)


if __name__ == "__main__":
    options = {"protocol": int(sys.argv[2])} if len(sys.argv) > 2 else {}
    with redis.from_url(sys.argv[1], **options) as client:
        assert client.info()["redis_version"].startswith("7.2")
        for check in (pipelines, watched_transactions, locks, pub_sub, blocking_pops, scans):
            check(client)
