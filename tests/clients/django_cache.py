"""Django's own Redis cache, and sessions kept in it. Usage: django_cache.py URL"""

import sys
import time

from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

BACKEND = "django.core.cache.backends.redis.RedisCache"
settings.configure(CACHES={"default": {"BACKEND": BACKEND, "LOCATION": sys.argv[1]}})

page = {"title": "Home", "body": "x" * 100_000}
cache.set("page", page)
assert cache.get("page") == page
assert not cache.add("page", "another")
assert cache.get_or_set("visits", 41) == 41
assert cache.incr("visits") == 42

assert cache.set_many({"a": 1, "b": [2]}, timeout=60) == []
assert cache.get_many(["a", "b", "c"]) == {"a": 1, "b": [2]}
assert cache.touch("a", 1)
assert cache.touch("b", None)
time.sleep(1.1)
assert cache.get_many(["a", "b"]) == {"b": [2]}
assert cache.delete("b")

session = SessionStore()
session["cart"] = ["tea"]
session.save()
assert SessionStore(session.session_key)["cart"] == ["tea"]

assert cache.clear()
assert not cache.has_key("page")
