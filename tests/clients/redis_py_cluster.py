"""redis-py's cluster client, on a sharded tenant. Usage: redis_py_cluster.py URL"""

import sys

from redis.cluster import RedisCluster

from redis_py import blocking_pops, locks, scans, watched_transactions


def keys_in_many_slots(client):
    values = {f"key:{number}": b"%d" % number for number in range(100)}
    client.mset_nonatomic(values)
    assert client.mget_nonatomic(list(values)) == list(values.values())
    assert client.dbsize(target_nodes=RedisCluster.PRIMARIES) == len(values)
    assert client.cluster_keyslot("{user}:1") == client.keyslot("user")


def shard_channels(client):
    with client.pubsub() as subscriber:
        subscriber.ssubscribe("news")
        node = client.get_node_from_key("news")
        assert subscriber.get_sharded_message(timeout=10, target_node=node)["type"] == "ssubscribe"
        assert client.spublish("news", "hello") == 1
        assert subscriber.get_sharded_message(timeout=10, target_node=node)["data"] == b"hello"


with RedisCluster.from_url(sys.argv[1]) as client:
    keys_in_many_slots(client)
    for check in (watched_transactions, locks, shard_channels, blocking_pops, scans):
        check(client)
