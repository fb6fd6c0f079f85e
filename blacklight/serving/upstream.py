"""The ASGI application that forwards requests to the model server."""

from __future__ import annotations

import logging
import re
from collections.abc import AsyncIterator, Iterable
from urllib.parse import unquote

import aiohttp
from prometheus_client import CollectorRegistry, Counter
from yarl import URL

from ..errors import ConfigError
from .asgi import ClientGone, Receive, Scope, Send, raw_path, respond_error
from .events import log_event
from .refusal import Unreadable
from .request import BODY_HEADERS

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection "
    b"te trailer transfer-encoding upgrade".split()
)
# The model server may believe these because they come from us, so a client does not get to set them.
_OURS = frozenset(b"host expect forwarded x-forwarded-for x-forwarded-host x-forwarded-proto".split())
_PROTECTED = frozenset(name.encode() for name in BODY_HEADERS)
_TARGET = re.compile(rb"/[\x21\x22\x24-\x7e]*")
_PARENT_SEGMENT = re.compile(r"[/\\]\.\.(?:[/\\;?]|$)")
# Shorter than the idle time-outs of common servers, so that no request goes down a closing connection.
_IDLE_SECONDS = 1.0


def parse_upstream(text: str) -> URL:
    try:
        url = URL(text)
        usable = url.scheme in ("http", "https") and url.host and url.port
    except ValueError:
        usable = False
    # The URL is not quoted back, since it may hold a password.
    if not usable or url.user or url.password or url.query_string or url.fragment:
        raise ConfigError("the upstream must be like http://127.0.0.1:8080, with no user, query or fragment")
    return url


class Upstream:
    """Bodies go through untouched in both directions. Redirects are not followed and cookies not kept."""

    def __init__(self, url: str, timeout: float, registry: CollectorRegistry) -> None:
        self._url = parse_upstream(url)
        self._prefix = self._url.raw_path.rstrip("/")
        self._base = f"{self._url.origin()}{self._prefix}/".encode()
        self._timeout = timeout
        self._session: aiohttp.ClientSession | None = None
        self._failures = Counter(
            "blacklight_upstream_failures",
            "Requests that the model server did not answer.",
            registry=registry,
        )

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            url = self._target(scope)
            body = await _body(receive)
            headers = _request_headers(scope, keep_length=not isinstance(body, bytes))
        except ClientGone:
            return
        except Unreadable as error:
            await respond_error(send, error.status, str(error))
            return

        started = False
        try:
            async with self._connect().request(
                scope["method"], url, headers=headers, data=body or None, allow_redirects=False
            ) as response:
                started = True
                answer = self._response_headers(response.raw_headers)
                await send({"type": "http.response.start", "status": response.status, "headers": answer})
                async for chunk in response.content.iter_any():
                    await send({"type": "http.response.body", "body": chunk, "more_body": True})
                await send({"type": "http.response.body"})
        except (aiohttp.ClientError, TimeoutError) as error:
            if isinstance(error.__cause__, ClientGone):
                return
            self._failures.inc()
            log_event(logging.ERROR, "upstream_failure", error=type(error).__name__)
            # Once started, an unfinished response makes the server drop the connection, as it should.
            if not started:
                status = 504 if isinstance(error, TimeoutError) else 502
                await respond_error(send, status, "the model server did not answer")

    def _connect(self) -> aiohttp.ClientSession:
        # Made on first use, because it belongs to the running event loop.
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_IDLE_SECONDS),
                timeout=aiohttp.ClientTimeout(total=self._timeout),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
                skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
            )
        return self._session

    def _target(self, scope: Scope) -> URL:
        path, query = raw_path(scope), scope["query_string"]
        if not _TARGET.fullmatch(path + query) or _PARENT_SEGMENT.search(unquote(path.decode())):
            raise Unreadable("the request target must be a path in ASCII, without '..'")
        # Built from parts, so that no path can name another host.
        return URL.build(
            scheme=self._url.scheme,
            authority=self._url.raw_authority,
            path=self._prefix + path.decode(),
            query_string=query.decode(),
            encoded=True,
        )

    def _response_headers(self, headers: Iterable[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
        answer = []
        for name, value in _end_to_end(headers):
            # A redirect to the model server's own address would lead the client around the guard.
            if name == b"location" and value.startswith(self._base):
                value = b"/" + value.removeprefix(self._base).lstrip(b"/\\")
            answer.append((name, value))
        return answer


async def _body(receive: Receive) -> bytes | AsyncIterator[bytes]:
    """A checked body arrives whole. An exempt one may be of any size, and is streamed."""

    async def next_chunk() -> tuple[bytes, bool]:
        message = await receive()
        if message["type"] != "http.request":
            raise ClientGone
        return message.get("body", b""), message.get("more_body", False)

    async def stream(chunk: bytes, more: bool) -> AsyncIterator[bytes]:
        yield chunk
        while more:
            chunk, more = await next_chunk()
            yield chunk

    first, more = await next_chunk()
    return stream(first, more) if more else first


def _end_to_end(headers: Iterable[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    lowered = [(name.lower(), value) for name, value in headers]
    listed = {
        token.strip().lower()
        for name, value in lowered
        if name == b"connection"
        for token in value.split(b",")
    }
    # "Connection: content-encoding" must not change how the server reads a body that we have checked.
    dropped = _HOP_BY_HOP | (listed - _PROTECTED)
    if any(name == b"transfer-encoding" for name, _ in lowered):
        dropped |= {b"content-length"}
    return [(name, value) for name, value in lowered if name not in dropped]


def _request_headers(scope: Scope, *, keep_length: bool) -> list[tuple[str, str]]:
    headers = [
        (name, value)
        for name, value in _end_to_end(scope["headers"])
        if name.replace(b"_", b"-") not in _OURS and (keep_length or name != b"content-length")
    ]
    headers += [(b"x-forwarded-host", value) for name, value in scope["headers"] if name == b"host"][:1]
    headers.append((b"x-forwarded-proto", scope["scheme"].encode()))
    if scope.get("client"):
        headers.append((b"x-forwarded-for", scope["client"][0].encode()))
    try:
        decoded = [(name.decode(), value.decode()) for name, value in headers]
    except UnicodeDecodeError:
        raise Unreadable("headers must be ASCII or UTF-8") from None
    if any(re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value) for _, value in decoded):
        raise Unreadable("a header holds a control character")
    return decoded
