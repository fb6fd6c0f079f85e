"""Seeded fuzzing of the parsers over HTTP. BLACKLIGHT_FUZZ_ROUNDS sets the number of requests."""

import asyncio
import collections
import copy
import gzip
import json
import os
import random

import pytest
from serving_support import CSV, FORM, IMAGE_REQUESTS, JSON, MULTIPART, TEXT_REQUESTS, picture, review, send

from blacklight import Detector

ROUNDS = int(os.environ.get("BLACKLIGHT_FUZZ_ROUNDS", 700))
VALUES = [
    *(None, True, False, 0, 1, -1, 2**63, -(2**63) - 1, 10**400, 0.5, 1e308, -1e-320),
    *("", "QQ==", "\ud800", "\0", "é", "BYTES", "BOOL", "BF16", "FP16", "UINT64", "base64", "np"),
    *([], [[]], [None], [0], [1], [1, 1], [[1], []], [[0.5]], ["a"], [{}], [1] * 17, [2**62] * 16),
    *(
        {},
        {"b64": 1},
        {"b64": ""},
        {"a": {}},
        {"datatype": []},
        {"binary_data_size": 4},
        {"content_type": {}},
    ),
]
KEYS = ["inputs", "instances", "examples", "context", "b64", "name", "shape", "datatype", "data"]
KEYS += ["parameters", "outputs", "binary_data_size", "content_type", "id", "\ud800"]
KEYS += ["input", "messages", "content", "type", "text", "columns", "key", "specversion", "candidate_labels"]
SPLICES = [b"\r\n", b"\n", b"--frontier", b'"', b"\\", b"[", b"{", b"}", b";", b"&a=", b"%", b"\0", b"\xff"]
HEADERS = [
    *(JSON, CSV, FORM, MULTIPART, {"Content-Type": 'a/b; charset=""'}, {"Content-Type": ";"}),
    {"Content-Type": 'multipart/form-data; boundary=""'},
    *({"Content-Encoding": value} for value in ("gzip", "deflate", "gzip, gzip", "")),
    *({"Inference-Header-Content-Length": value} for value in ("0", "1", "-1", "²", "9" * 5000, "")),
]


def mutate_bytes(rng, body):
    for _ in range(rng.choice([1, 1, 2, 8])):
        # Structure is densest at the start.
        at = rng.randrange(min(len(body), rng.choice([150, 10**9])) + 1)
        new = rng.choice([rng.randbytes(1), rng.choice(SPLICES), b"", body[at : at + 40]])
        body = body[:at] + new + body[at + rng.choice([0, 1, 1, 4, len(body)]) :]
    return body


def mutate_value(rng, value):
    if not isinstance(value, list | dict) or not value or rng.random() < 0.12:
        return copy.deepcopy(rng.choice(VALUES))
    key = rng.choice(list(value)) if isinstance(value, dict) else rng.randrange(len(value))
    action = rng.random()
    if action < 0.1:
        del value[key]
    elif action < 0.25 and isinstance(value, dict):
        value[rng.choice(KEYS)] = copy.deepcopy(rng.choice(VALUES))
    else:
        value[key] = mutate_value(rng, value[key])
    return value


def mutate(rng, body, headers):
    split = int(headers.get("Inference-Header-Content-Length", len(body)))
    if body.startswith(b"{") and rng.random() < 0.7:
        document = json.loads(body[:split])
        for _ in range(rng.choice([1, 1, 2])):
            document = mutate_value(rng, document)
        head = json.dumps(document).encode()
        if split < len(body):
            headers = {"Inference-Header-Content-Length": str(len(head))}
        body = head + body[split:]
    else:
        body = mutate_bytes(rng, body)
    if rng.random() < 0.1:
        body, headers = gzip.compress(body, mtime=0), headers | {"Content-Encoding": "gzip"}
        body = mutate_bytes(rng, body) if rng.random() < 0.5 else body
    return body, headers | (rng.choice(HEADERS) if rng.random() < 0.15 else {})


@pytest.mark.parametrize(
    ("featurizer", "builders", "query"),
    [("image", IMAGE_REQUESTS, picture(1, side=4)), ("text", TEXT_REQUESTS, review(1)[:60])],
    ids=["image", "text"],
)
@pytest.mark.parametrize(
    "options", [{}, {"fields": ["$..text", "inputs", "$.instances[*]"]}, {"ignore": ["x", "key"]}], ids=str
)
def test_no_request_is_a_server_error_or_goes_unchecked(guarded, model, featurizer, builders, query, options):
    rng = random.Random(20)
    seeds = [build(query) for build in builders.values()]
    detector = Detector(featurizer)
    url = guarded(detector, **options)
    statuses = collections.Counter()
    checked = []
    check = detector.check_batch

    def watched(queries):
        checked.append(check(queries))
        return checked[-1]

    detector.check_batch = watched
    detector.acheck_batch = lambda queries: asyncio.to_thread(watched, queries)
    for _ in range(ROUNDS):
        body, headers = mutate(rng, *rng.choice(seeds))
        checked.clear()
        model.bodies.clear()
        answer = send(url, body, headers)
        statuses[answer.status] += 1
        assert answer.status in (200, 400, 403, 413, 415), (body, headers, answer.body)
        if answer.status == 200:
            assert model.bodies == [body]
            assert checked[0]
            assert not any(verdict.flagged for verdict in checked[0])
        else:
            assert answer.error
            assert not model.bodies
    # The mutations are mild enough for some to get all the way through the parsers.
    assert statuses[200] + statuses[403] > ROUNDS // 50
    assert statuses[400] > ROUNDS // 4
