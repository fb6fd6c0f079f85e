"""Histories that earlier releases wrote must still open.

`python tests/stores/test_stored_formats.py` writes the fixtures that are missing. Never replace one.
"""

import base64
import json
import shutil
import sys
import tempfile
from pathlib import Path

from store_support import near, picture

from blacklight import Crowd, Detector, get_featurizer

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
CROWDS = (Crowd(view=0, count=1, radius=0.1), Crowd(view=2, count=2, radius=0.2))
DIM = picture(2) // 2


def detector(profile, store="memory://"):
    """Everything is spelt out, so that new defaults do not change what the fixtures need."""
    return Detector(
        get_featurizer("image", size=(32, 32), mode="RGB"),
        **{"window": 20, "step": 1, "quantum": 50, "hashes": 50, "threshold": 25, "crowds": CROWDS},
        **{"key": "the key of the stored fixtures", "ttl": None, "profile": profile, "store": store},
    )


def record(history):
    history.check_batch([picture(1), picture(1), near(picture(1)), DIM])
    return history


def assert_whole(history):
    with history:
        assert len(history) == 3
        verdicts = history.check_batch([picture(1), near(picture(1)), near(DIM), DIM + 60])
    assert [(v.query_id, v.flagged, v.reason, v.match_id) for v in verdicts[:3]] == [
        (5, False, "repeat", 1),
        (6, True, "repeat", 3),
        (7, True, "overlap", 4),
    ]
    assert verdicts[3].reason == ("near" if history.profile == "hardened" else None)


def test_a_snapshot_of_format_1(profile):
    history = detector(profile)
    history.load(FIXTURES / f"history-{profile}-v1.snapshot")
    assert_whole(history)


def test_an_sqlite_file_of_format_1(profile, tmp_path):
    path = shutil.copy(FIXTURES / f"history-{profile}-v1.sqlite", tmp_path)
    assert_whole(detector(profile, f"sqlite:///{path}"))


def test_redis_keys_of_format_1(profile, servers):
    stored = json.loads((FIXTURES / f"history-{profile}-v1.redis.json").read_text())
    for key, dump in stored["cluster" if len(servers.nodes) > 1 else "server"].items():
        servers.owner(key).client.restore(key, 0, base64.b64decode(dump))
    assert_whole(detector(profile, servers.uri()))


def write_fixtures(profile, folder):
    from redis_servers import RedisCluster, RedisServer

    snapshot, sqlite, redis = (
        FIXTURES / f"history-{profile}-v1.{kind}" for kind in ("snapshot", "sqlite", "redis.json")
    )
    if not snapshot.exists():
        record(detector(profile)).save(snapshot)
    if not sqlite.exists():
        record(detector(profile, f"sqlite:///{sqlite}")).close()
    if not redis.exists():
        stored = {}
        for name, kind in (("server", RedisServer), ("cluster", RedisCluster)):
            with kind(folder) as servers:
                record(detector(profile, servers.uri())).close()
                keys = [(node.client, key) for node in servers.nodes for key in node.client.keys("*")]
                stored[name] = {key.decode(): base64.b64encode(at.dump(key)).decode() for at, key in keys}
        redis.write_text(json.dumps(stored, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    sys.path.insert(0, str(FIXTURES.parent))
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("standard", "hardened"):
            write_fixtures(name, scratch)
