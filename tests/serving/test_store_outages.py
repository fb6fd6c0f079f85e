"""What clients and the operator see while a real Redis is down or hangs."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from serving_support import Serve, get, nudged, picture, png, send, wait_until


@pytest.fixture
def redis(redis_servers, tmp_path):
    with redis_servers.RedisServer(tmp_path) as server:
        yield server


def health(serve):
    answer = get(serve.metrics_url, "/health")
    return answer.status, json.loads(answer.body)["status"]


def test_a_hung_store_refuses_requests_until_it_recovers(tmp_path, upstream, model, redis):
    with Serve(tmp_path, upstream, "--preset", "cifar10", "--store", redis.uri(timeout=1)) as serve:
        assert send(serve.url, png(picture(0))).status == 200
        with redis.paused():
            with ThreadPoolExecutor(40) as pool:
                answers = list(pool.map(lambda seed: send(serve.url, png(picture(seed))), range(1, 41)))
            assert {(answer.status, answer.headers["retry-after"]) for answer in answers} == {(503, "1")}
            assert "127.0.0.1" not in answers[0].error
            assert len(model.bodies) == 1
            assert health(serve) == (503, "unavailable")
            assert get(serve.metrics_url, "/live").status == 200
            assert serve.metric('blacklight_requests_total{outcome="unavailable"}') == 40

        wait_until(lambda: health(serve) == (200, "ok"))
        assert send(serve.url, png(nudged(picture(0)))).status == 403
        assert send(serve.url, png(picture(50))).status == 200


@pytest.mark.parametrize(("option", "event"), [("--fail-open", "unchecked"), ("--monitor", "unavailable")])
def test_the_operator_can_choose_to_forward_meanwhile(tmp_path, upstream, redis, option, event):
    with Serve(tmp_path, upstream, "--preset", "cifar10", "--store", redis.uri(), option) as serve:
        redis.kill()
        assert send(serve.url, png(picture(1))).status == 200
        assert send(serve.url, b"no image").status == (400 if option == "--fail-open" else 200)
        assert [line["refused"] for line in serve.events(event)] == [False]
        assert health(serve) == (200, "degraded")
        assert serve.metric(f'blacklight_requests_total{{outcome="{event}"}}') == 1
        assert serve.metric("blacklight_store_up") == serve.metric("blacklight_queries_total") == 0
