"""Reading a request's body, and handing the same bytes on."""

from __future__ import annotations

import asyncio

from .asgi import ClientGone, Message, Receive, Scope
from .limits import Limits
from .refusal import TooLarge, TooSlow


class Upload:
    """Remembers what it has received, so that the application gets all of it, even after a failed read."""

    def __init__(self, scope: Scope, receive: Receive) -> None:
        self._scope = scope
        self._receive = receive
        self._received = bytearray()
        self._complete = False
        self._replayed = False

    async def read(self, limits: Limits) -> bytes:
        if self._declared_length() > limits.body:
            raise _too_large(limits)
        try:
            async with asyncio.timeout(limits.upload_seconds):
                while not self._complete:
                    message = await self._receive()
                    if message["type"] != "http.request":
                        raise ClientGone
                    self._received += message.get("body", b"")
                    self._complete = not message.get("more_body", False)
                    if len(self._received) > limits.body:
                        raise _too_large(limits)
        except TimeoutError:
            raise TooSlow(f"the body did not arrive within {limits.upload_seconds:g} seconds") from None
        return bytes(self._received)

    async def replay(self) -> Message:
        """The `receive` for the application."""
        if self._replayed:
            return await self._receive()
        self._replayed = True
        body, self._received = bytes(self._received), bytearray()
        return {"type": "http.request", "body": body, "more_body": not self._complete}

    def _declared_length(self) -> float:
        for name, value in self._scope["headers"]:
            if name.lower() == b"content-length" and value.isdigit():
                # float, because int refuses very long digit strings.
                return float(value)
        return 0


def _too_large(limits: Limits) -> TooLarge:
    return TooLarge(f"the body is larger than {limits.body} bytes")
