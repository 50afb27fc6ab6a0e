"""redis-py with a password and no user. Usage: password_only.py URL"""

import sys
from urllib.parse import urlsplit

import redis

url = urlsplit(sys.argv[1])


def count_login(password, protocol):
    options = {"protocol": protocol, "decode_responses": True, "retry": None}
    client = redis.Redis(url.hostname, url.port, password=password, **options)
    client.incr("logins")
    return client


for protocol in (2, 3):
    right = f"{url.username}:{url.password}"
    assert count_login(right, protocol).acl_whoami() == url.username
    from_url = redis.from_url(f"redis://:{right}@{url.hostname}:{url.port}", protocol=protocol)
    from_url.incr("logins")

    for wrong in (url.password, f"{url.username}:wrong", f"nobody:{url.password}"):
        try:
            count_login(wrong, protocol)
        except redis.AuthenticationError:
            continue
        raise AssertionError(f"{wrong} got in with RESP{protocol}")
