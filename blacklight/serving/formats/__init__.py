"""The wire formats of model servers.

One rule runs through them all: each piece of a request is checked as a query, known to be no query, or
a reason to refuse. Where servers could read the same bytes in different ways, the request is refused.
"""

from .collector import Reading
from .detection import FORMATS, read_queries

__all__ = ["FORMATS", "Reading", "read_queries"]
