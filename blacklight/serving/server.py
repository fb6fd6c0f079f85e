"""Running the reverse proxy under uvicorn, in one process or several."""

from __future__ import annotations

import contextlib
import functools
import logging
import os
import signal
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import uvicorn
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from ..errors import BlacklightError, ConfigError
from .events import log_event, logger
from .proxy import Proxy, ProxySettings

Address = tuple[str, int]

_METRICS_DIR = "PROMETHEUS_MULTIPROC_DIR"
_SHUTDOWN_SECONDS = 30
# With uvicorn's 5 seconds, a worker on a busy machine could be killed as hung while it is still starting.
_SILENT_SECONDS = 30


def run_proxy(
    settings: ProxySettings, address: Address, operations: Address | None, workers: int, log_stream: str
) -> None:
    """Serve until SIGINT or SIGTERM. `log_stream` is "stdout" or "stderr"."""
    if operations is not None and operations[1] == address[1] != 0:
        raise ConfigError("the metrics port must differ from the proxy's port")
    # The middleware would take this for the number of workers.
    os.environ.pop("WEB_CONCURRENCY", None)

    with contextlib.ExitStack() as stack:
        detector = stack.enter_context(contextlib.closing(settings.make_detector()))
        if workers > 1 and not detector.shared:
            raise ConfigError(
                f"{workers} workers would each keep a history of their own, and an attacker could spread "
                "queries over them. Give them one with --store sqlite:///PATH or --store redis://HOST"
            )
        sockets = [stack.enter_context(_listen(at)) for at in (address, operations) if at is not None]
        operations_port = None if operations is None else sockets[1].getsockname()[1]
        # Built here even when workers build their own, so that a bad setting is one error before any starts.
        proxy = Proxy(settings, detector, operations_port)
        metrics_dir = None if workers == 1 else stack.enter_context(_shared_metrics())
        factory = functools.partial(_start_worker, settings, operations_port, metrics_dir)
        config = _config(factory if workers > 1 else lambda: proxy, workers, log_stream)
        log_event(
            logging.INFO,
            "start",
            url=_url(sockets[0]),
            metrics_url=None if operations is None else _url(sockets[1]),
            upstream=settings.upstream,
            workers=workers,
            monitor=settings.monitor,
        )

        if workers == 1:
            # uvicorn raises the signal again after its shutdown, which should end in status 0.
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with contextlib.suppress(KeyboardInterrupt):
                uvicorn.Server(config).run(sockets)
            return
        supervisor = Multiprocess(config, sockets=sockets)
        supervisor.run()
        if any(worker.exitcode == STARTUP_FAILURE for worker in supervisor.processes):
            raise BlacklightError("a worker could not start: see the log")


def _start_worker(settings: ProxySettings, operations_port: int | None, metrics_dir: str | None) -> Proxy:
    try:
        return Proxy(settings, settings.make_detector(), operations_port, metrics_dir)
    except BlacklightError as error:
        log_event(logging.ERROR, "worker_failure", error=str(error))
        # The supervisor gives up on a wrong setting, and tries again while the store is down.
        sys.exit(STARTUP_FAILURE if isinstance(error, ConfigError) else 1)


def _config(factory: Callable[[], Proxy], workers: int, log_stream: str) -> uvicorn.Config:
    return uvicorn.Config(
        factory,
        factory=True,
        workers=workers,
        lifespan="on",
        # httptools is faster, but loses the body of a request that offers HTTP/2, as curl --http2 does.
        http="h11",
        # An upgrade request is then an ordinary one, and is forwarded without its Upgrade header.
        ws="none",
        log_config=_log_config(log_stream),
        # It would log query strings, which can hold queries.
        access_log=False,
        server_header=False,
        date_header=False,
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        timeout_worker_healthcheck=_SILENT_SECONDS,
    )


def _listen(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    try:
        listener = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        raise ConfigError(f"cannot listen on {address[0]} port {address[1]}: {error.strerror}") from None
    # Accepted sockets inherit this. Without it, a response sent in two writes waits 40 ms for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextlib.contextmanager
def _shared_metrics() -> Iterator[str]:
    """A folder for the workers' counters. prometheus_client looks for it in the environment, at import."""
    with tempfile.TemporaryDirectory(prefix="blacklight-metrics-") as folder:
        os.environ[_METRICS_DIR] = folder
        try:
            yield folder
        finally:
            del os.environ[_METRICS_DIR]


def _log_config(stream: str) -> dict[str, Any]:
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "handlers": {
            "events": {"class": "logging.StreamHandler", "stream": f"ext://sys.{stream}"},
            "server": {"class": "logging.StreamHandler", "stream": "ext://sys.stderr"},
        },
        "loggers": {
            logger.name: {"handlers": ["events"], "level": "INFO", "propagate": False},
            # Its warnings are about clients: two lines for each offer of HTTP/2, for instance.
            "uvicorn": {"handlers": ["server"], "level": "ERROR", "propagate": False},
        },
    }
