"""TLS to nodes that a cluster or Sentinel names by IP address, while their certificates hold DNS names.

Such a node is trusted if its certificate is valid for its address, or for one of the host names in the URI.
"""

from __future__ import annotations

import ipaddress
import socket
import ssl
from collections.abc import Sequence
from typing import Any, ClassVar

import redis
from redis.sentinel import SentinelManagedSSLConnection

from .uri import Address


class _NamedByUri(redis.SSLConnection):
    _given: ClassVar[Sequence[str]] = ()
    _expected: str

    @classmethod
    def trusting(cls, addresses: Sequence[Address]) -> type[Any]:
        return type(cls.__name__, (cls,), {"_given": list(dict.fromkeys(host for host, _ in addresses))})

    def _connect(self) -> Any:
        names = [self.host]
        if _is_address(self.host) and self.host not in self._given:
            names += [name for name in self._given if not _is_address(name)]
        for self._expected in names:
            try:
                return super()._connect()  # type: ignore[no-untyped-call]
            except ssl.SSLCertVerificationError:
                if self._expected == names[-1]:
                    raise

    def _wrap_socket_with_ssl(self, sock: socket.socket) -> Any:
        # redis-py has no option for the name to verify: it always takes the host.
        address, self.host = self.host, self._expected
        try:
            return super()._wrap_socket_with_ssl(sock)  # type: ignore[no-untyped-call]
        finally:
            self.host = address


class ClusterConnection(_NamedByUri):
    pass


class SentinelConnection(SentinelManagedSSLConnection, _NamedByUri):
    pass


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
