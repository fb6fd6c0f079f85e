"""Where trained models and other results that can be made again are kept."""

from __future__ import annotations

import os
from pathlib import Path

import platformdirs


def cache_dir() -> Path:
    """The folder named by BLACKLIGHT_CACHE, else the user's cache folder. It is created if need be."""
    folder = Path(os.environ.get("BLACKLIGHT_CACHE") or platformdirs.user_cache_dir("blacklight-defense"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder
