"""The page that `blacklight scan --report` writes."""

from .evidence import Evidence
from .page import write_report

__all__ = ["Evidence", "write_report"]
