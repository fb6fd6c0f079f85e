"""A store stays level at max_entries, and dead entries do go. benchmarks/store_soak.py runs longer."""

import contextlib
import sqlite3
import time

import pytest
from store_support import near, picture, pictures

LIMIT = 100


@pytest.fixture
def held(request, shared_uri, tmp_path):
    """A function that gives the bytes of data in the store, and the number of entries, dead or alive."""

    def in_sqlite():
        with contextlib.closing(sqlite3.connect(tmp_path / "history.db")) as connection:
            entries = connection.execute("SELECT sum(length(sketch)), count(*) FROM entries").fetchone()
            (lists,) = connection.execute("SELECT sum(8 + ifnull(length(older), 0)) FROM lists").fetchone()
        return entries[0] + lists, entries[1]

    def in_redis():
        servers = request.getfixturevalue("redis_cluster" if "cluster" in shared_uri else "redis_server")
        namespace, size, entries = shared_uri.split("namespace=")[1].split("&")[0], 0, 0
        for client in (node.client for node in servers.nodes):
            for key in client.keys(f"{namespace}:*"):
                if client.type(key) == b"list":
                    size += sum(map(len, client.lrange(key, 0, -1)))
                    continue
                fields = client.hgetall(key)
                size += sum(len(field) + len(value) for field, value in fields.items())
                entries += sum(len(field) == 7 for field in fields) if key.endswith(b"shard") else 0
        return size, entries

    return in_sqlite if shared_uri.startswith("sqlite") else in_redis


def test_the_size_stays_level_at_max_entries(make, shared_uri, profile, held):
    detector, sizes = make(shared_uri, profile=profile, max_entries=LIMIT), []
    for turnover in range(8):
        for batch in range(LIMIT // 10):
            detector.check_batch(pictures(10, (turnover, batch)))
        size, entries = held()
        assert len(detector) == LIMIT
        assert entries <= LIMIT + 10
        sizes.append(size)
    assert max(sizes) < 1.5 * sizes[0]
    assert max(sizes[5:]) < 1.1 * max(sizes[2:5])


def test_lists_that_are_never_touched_again_are_swept(make, shared_uri, held):
    detector = make(shared_uri, max_entries=LIMIT)
    detector.check_batch(pictures(LIMIT))
    full, _ = held()
    for start in range(0, 2 * LIMIT, 10):
        detector.check_batch([near(picture(1), start + index) for index in range(10)])
    assert held()[0] < 0.75 * full


def test_a_burst_that_aged_out_is_deleted_by_later_checks(make, shared_uri, held):
    make(shared_uri).check_batch(pictures(400))
    full, _ = held()
    time.sleep(0.06)
    detector = make(shared_uri, ttl=0.05)
    for query in pictures(100, "later"):
        detector.check(query)
    assert held()[0] < 0.25 * full
