"""Stores: ordered logs that workers share, chosen by the scheme of a URI."""

from .base import Item, Page, Store
from .schemes import MEMORY, open_store, register_store

__all__ = ["MEMORY", "Item", "Page", "Store", "open_store", "register_store"]
