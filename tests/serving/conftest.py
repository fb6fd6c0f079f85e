import pytest
from serving_support import Host, Model

from blacklight import Detector
from blacklight.serving import BlacklightMiddleware

# Their servers take minutes to install, so these run only when named: `make test-servers`.
collect_ignore = ["real_servers"]
pytest.register_assert_rewrite("model_servers")


@pytest.fixture(scope="module")
def host():
    with Host() as running:
        yield running


@pytest.fixture
def model():
    return Model()


@pytest.fixture
def guarded(host, model):
    """Put `model` behind the middleware, and give its URL."""

    def start(detector="cifar10", **options):
        detector = Detector.from_preset(detector) if isinstance(detector, str) else detector
        host.app = BlacklightMiddleware(model, detector, **options)
        return host.url

    return start


@pytest.fixture
def upstream(host, model):
    """The URL of `model` with nothing in front."""
    host.app = model
    return host.url
