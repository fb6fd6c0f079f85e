"""Blacklight in front of an HTTP service: ASGI middleware, and the reverse proxy built on it."""

from .limits import Limits
from .middleware import BlacklightMiddleware
from .request import Request

__all__ = ["BlacklightMiddleware", "Limits", "Request"]
