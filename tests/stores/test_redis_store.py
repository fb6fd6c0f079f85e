"""The Redis store's protocol, layout and connections."""

import itertools
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from store_support import KEY, in_batches, mixed_traffic, near, picture, pictures

from blacklight import ConfigError, StoreUnavailable
from blacklight.stores.base import DEPTH


def before_each_round_trip(detector, action):
    """Call `action(count, calls)` before the detector's round trips from now on, counted from 0."""
    client, counter = detector._store._client, itertools.count()

    def run(calls):
        if calls:
            action(next(counter), calls)
        return type(client).run(client, calls)

    client.run = run


def all_keys(servers):
    return [(node, key) for node in servers.nodes for key in node.client.keys("*")]


def test_a_batch_of_any_size_takes_the_same_round_trips(make, servers, profile):
    detector, counts = make(servers.uri(timeout=30), profile=profile), []
    detector.check_batch([picture(1), near(picture(1))])
    for size in (1, 10, 400):
        trips = []
        before_each_round_trip(detector, lambda count, _, trips=trips: trips.append(count))
        detector.check_batch([near(picture(1), size), *pictures(size - 1, size)])
        counts.append(len(trips))
    assert counts == [4 if len(servers.nodes) == 1 else 5] * 3


def test_the_history_spreads_over_the_nodes(make, redis_cluster):
    make(redis_cluster.uri(namespace="spread", timeout=30)).check_batch(pictures(500))
    held = [
        sum(node.client.memory_usage(key, samples=0) for key in node.client.keys("spread:*"))
        for node in redis_cluster.nodes
    ]
    assert min(held) > 0.25 * sum(held)


def test_scripts_touch_only_the_keys_that_they_declare(make, redis_server):
    detector = make(redis_server.uri(namespace="declared"), max_entries=10)
    detector.check_batch(mixed_traffic(30, seed=0))
    with redis_server.client.monitor() as monitor:
        detector.check_batch(mixed_traffic(30, seed=1))
        redis_server.client.echo("the end")
        declared, touched = [], 0
        while b'"the end"' not in (line := monitor.connection.read_response()):
            words = [word.strip(b'"') for word in line.partition(b"] ")[2].split(b'" "')]
            if words[0] == b"EVALSHA":
                declared = words[3 : 3 + int(words[2])]
            elif b" lua] " in line and words[0] != b"TIME":
                assert words[1] in declared
                touched += 1
    assert touched > 50


def test_a_flushed_script_cache_does_no_harm(make, servers, profile):
    detector, queries = make(servers.uri(), profile=profile), mixed_traffic(20, seed=0)
    before_each_round_trip(detector, lambda *_: [node.client.script_flush() for node in servers.nodes])
    assert in_batches(detector, queries) == make(profile=profile).check_batch(queries)


def test_everything_expires(make, servers, redis_servers, profile):
    make(servers.uri(), profile=profile, ttl=0.3).check_batch(mixed_traffic(30, seed=0))
    assert all(0 < node.client.pttl(key) <= 2300 for node, key in all_keys(servers))
    assert len(all_keys(servers)) >= 3
    redis_servers.wait_until(lambda: not all_keys(servers), "the keys to expire", 10)


def test_a_worker_that_only_starts_leaves_nothing_for_ever(make, servers):
    make(servers.uri(), ttl=100)
    assert [0 < node.client.ttl(key) <= 102 for node, key in all_keys(servers)] == [True]


def test_lists_are_trimmed_to_the_depth(make, redis_server):
    make(redis_server.uri(namespace="trim")).check_batch([near(picture(1), n) for n in range(5 * DEPTH)])
    (key,) = redis_server.client.keys("trim:*shard")
    buckets = [value for field, value in redis_server.client.hgetall(key).items() if len(field) == 4]
    tokens = [token for bucket in buckets for token, _ in struct.iter_unpack("<II", bucket)]
    assert max(map(tokens.count, set(tokens))) == DEPTH


def test_entry_numbers_pass_two_to_the_thirty_two(make, servers, profile):
    detector, queries = make(servers.uri(), profile=profile, max_entries=50), mixed_traffic(250, seed=4)
    ((node, ledger),) = all_keys(servers)
    node.client.hset(ledger, "numbers", struct.pack("<5d", 0, *[2**32 - 100] * 3, 0))
    assert in_batches(detector, queries) == make(profile=profile, max_entries=50).check_batch(queries)
    assert struct.unpack("<5d", node.client.hget(ledger, "numbers"))[3] > 2**32


def test_namespaces_and_databases_are_separate_histories(make, redis_server):
    uris = [redis_server.uri(namespace=name) for name in ("one", "two")]
    detectors = [make(uris[0]), make(uris[1], threshold=10), make(uris[0].replace("/0?", "/3?"), window=9)]
    assert [detector.check(picture(1)).reason for detector in detectors] == [None] * 3


def test_the_key_is_not_written(make, servers):
    make(servers.uri()).check_batch(pictures(3))
    hashes = [node.client.hgetall(key) for node, key in all_keys(servers) if node.client.type(key) == b"hash"]
    everything = b"".join(field + value for fields in hashes for field, value in fields.items())
    assert b"threshold" in everything
    assert KEY.encode() not in everything and KEY.encode().hex().encode() not in everything


def interleave(workers, queries, order):
    """Check a query on each of two workers, with their round trips in the given order."""
    turn, order, finished = threading.Condition(), list(order), set()
    holder = [None]

    def take_turn(worker):
        with turn:
            if holder[0] == worker:
                holder[0] = None
                turn.notify_all()
            due = lambda: next((w for w in order if w not in finished), worker) == worker  # noqa: E731
            assert turn.wait_for(lambda: holder[0] is None and due(), 60)
            holder[0] = worker
            if worker in order:
                order.remove(worker)

    def check(worker):
        client = workers[worker]._store._client

        def run(calls):
            # Each half is a step of its own, as a round trip reaches the nodes at different moments.
            replies = []
            for half in (calls[: len(calls) // 2], calls[len(calls) // 2 :])[:: 1 if worker else -1]:
                if half:
                    take_turn(worker)
                replies.append(type(client).run(client, half))
            return [reply for half in replies[:: 1 if worker else -1] for reply in half]

        client.run = run
        try:
            return workers[worker].check(queries[worker])
        finally:
            with turn:
                finished.add(worker)
                holder[0] = None
                turn.notify_all()

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(check, range(2)))


def test_in_every_order_of_two_workers_steps_at_most_one_passes(make, servers):
    workers, steps = [make(servers.uri(timeout=30)) for _ in range(2)], 3 if len(servers.nodes) == 1 else 4
    for places in itertools.combinations(range(2 * steps), steps):
        order = [int(step in places) for step in range(2 * steps)]
        verdicts = interleave(workers, [near(picture(places), 1), near(picture(places), 2)], order)
        assert any(verdict.flagged for verdict in verdicts), order


def test_in_a_race_on_a_cluster_one_worker_sees_the_other_in_all_lists(make, redis_cluster, monkeypatch):
    """Half of the lists would do for two lone queries, but not among decoys that crowd the shortlist."""
    from blacklight.stores import redis

    votes, decide = [], redis.decide

    def spy(sketch, query_id, lists, *rest):
        votes.append(sum(map(len, lists)))
        return decide(sketch, query_id, lists, *rest)

    monkeypatch.setattr(redis, "decide", spy)
    workers = [make(redis_cluster.uri(namespace="halves", timeout=30)) for _ in range(2)]
    queries = [near(picture(1), 1), near(picture(1), 2)]
    interleave(workers, queries, [0, 1] * 8)
    assert max(votes) == len({*workers[0].fingerprint(queries[0])} & {*workers[0].fingerprint(queries[1])})


@pytest.mark.parametrize("flagged", [False, True])
def test_a_repeat_decides_a_query_whose_worker_died(make, servers, profile, flagged):
    dying, healthy = (make(servers.uri(), profile=profile) for _ in range(2))
    for trip in range(1, 3 + flagged + (len(servers.nodes) > 1)):
        if flagged:
            healthy.check(near(picture(trip), 1))

        def die(count, _, trip=trip):
            if count == trip:
                raise KeyboardInterrupt

        before_each_round_trip(dying, die)
        with pytest.raises(KeyboardInterrupt):
            dying.check(picture(trip))
        entries = len(healthy)
        verdicts = [healthy.check(picture(trip)) for _ in range(2)]
        assert [(verdict.reason, verdict.flagged) for verdict in verdicts] == [("repeat", flagged)] * 2
        assert len(healthy) == entries
        assert healthy.check(near(picture(trip), 2)).flagged


def test_a_history_lost_in_mid_check_is_an_error_and_spares_the_new_one(make, servers):
    slow, other = make(servers.uri()), make(servers.uri())
    other.check_batch(pictures(20))

    def lose(count, _):
        if count == 1:
            for node, key in all_keys(servers):
                if b"ledger" in key:
                    node.client.delete(key)
            other.check_batch(pictures(20, "new"))

    before_each_round_trip(slow, lose)
    with pytest.raises(StoreUnavailable, match="lost"):
        slow.check(near(pictures(1)[0]))
    assert other.check(near(pictures(1, "new")[0])).flagged


def test_checks_go_on_while_a_slot_moves(make, redis_servers, tmp_path):
    with redis_servers.RedisCluster(tmp_path) as cluster:
        detector, memory, traffic = make(cluster.uri()), make(), iter(mixed_traffic(400, seed=5))

        def compare():
            queries = list(itertools.islice(traffic, 15))
            assert detector.check_batch(queries) == memory.check_batch(queries)

        compare()
        for pattern in ("*shard", "*ledger*"):
            source = next(node for node in cluster.nodes if node.client.keys(pattern))
            target = next(node for node in cluster.nodes if node is not source)
            slot = source.command("CLUSTER", "KEYSLOT", source.client.keys(pattern)[0])
            source_id, target_id = (node.command("CLUSTER", "MYID") for node in (source, target))
            target.command("CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
            source.command("CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
            compare()
            keys = source.command("CLUSTER", "GETKEYSINSLOT", slot, 10)
            source.command("MIGRATE", "127.0.0.1", target.port, "", 0, 5000, "KEYS", *keys)
            time.sleep(0.01)
            compare()
            for node in (target, source):
                node.command("CLUSTER", "SETSLOT", slot, "NODE", target_id)
            compare()


def test_the_number_of_shards_must_agree(make, redis_cluster):
    detector = make(redis_cluster.uri(namespace="shards", shards=5))
    with pytest.raises(ConfigError, match="5 shards"):
        make(redis_cluster.uri(namespace="shards"))
    queries = mixed_traffic(40, seed=6)
    assert detector.check_batch(queries) == make().check_batch(queries)


def test_the_wrong_kind_of_server_is_named(make, redis_server, redis_cluster):
    with pytest.raises(ConfigError, match=r"use redis://"):
        make(redis_server.uri().replace("redis:", "redis+cluster:"))
    for node in redis_cluster.nodes:
        with pytest.raises(ConfigError, match=r"use redis\+cluster://"):
            make(node.uri(namespace=f"kind{node.port}"))
    with pytest.raises(ConfigError, match="DB index"):
        make(redis_server.uri().replace("/0", "/99"))


def test_keys_that_are_not_ours_are_left_alone(make, redis_server):
    redis_server.client.hset("foreign:{ledger}", "signature", "hello")
    with pytest.raises(ConfigError, match="not a Blacklight history"):
        make(redis_server.uri(namespace="foreign"))
    redis_server.client.hset("foreign:{ledger}", "signature", '{"format": 2}')
    with pytest.raises(ConfigError, match="format 2"):
        make(redis_server.uri(namespace="foreign"))


def test_passwords_work_and_stay_out_of_messages(make, redis_servers, tmp_path):
    password = "s3cret/with?odd@signs"
    with redis_servers.RedisServer(tmp_path, password=password) as server:
        detector, bare = make(server.uri()), f"redis://127.0.0.1:{server.port}"
        detector.check(picture(1))
        (tmp_path / "password").write_text(password + "\n")
        assert make(f"{bare}?password_file={tmp_path}/password").check(near(picture(1))).flagged

        server.command("ACL", "SETUSER", "worker", "on", ">s3cret", "~blacklight:*", "+@all", "-@dangerous")
        assert make(bare.replace("//", "//worker:s3cret@")).check(near(picture(1), 1)).flagged
        errors = []
        for uri in (
            bare,
            server.uri().replace("odd", "bad"),
            bare.replace("//", "//worker:s3cret@") + "?namespace=x",
        ):
            with pytest.raises(ConfigError, match="refused") as caught:
                make(uri, fail_open=True)
            errors.append(caught.value)
        server.kill()
        with pytest.raises(StoreUnavailable) as caught:
            detector.check(picture(2))
    assert "s3cret" not in repr([*errors, caught.value, detector, vars(detector._store._client)])


@pytest.mark.parametrize("kind", ["RedisServer", "RedisCluster"])
def test_tls(make, redis_servers, tmp_path, kind):
    certificate, key = tls = redis_servers.make_certificate(tmp_path)
    with getattr(redis_servers, kind)(tmp_path, tls=tls, tls_auth_clients="yes", password="pw") as servers:
        uri, queries = servers.uri(ssl_certfile=certificate, ssl_keyfile=key), mixed_traffic(20, seed=7)
        assert in_batches(make(uri), queries) == make().check_batch(queries)
        for untrusted in (uri.partition("?")[0], uri.replace("127.0.0.1", "localhost")):
            with pytest.raises(ConfigError, match="not trusted"):
                make(untrusted)
        for unwelcome in (servers.uri(), uri.partition("?")[0].replace("rediss", "redis")):
            with pytest.raises(StoreUnavailable):
                make(unwelcome)
