"""TextAttack's download of the counter-fitted vectors."""

from __future__ import annotations

import os
import shutil
import tempfile
import urllib.request
import zipfile
from http.client import HTTPException
from pathlib import Path

from textattack.shared.utils import install

from blacklight import ConfigError

from ..downloads import require_online
from ..nltk_data import REMEDY

_NAME = "word_embeddings/paragramcf"
_TIMEOUT = 30


def download_vectors() -> Path:
    """Into TextAttack's cache. Its own download has no timeout, and would keep a proxy's error page."""
    folder = Path(install.path_in_cache(_NAME))
    if not folder.exists():
        require_online(install.s3_url(_NAME), "The list of counter-fitted synonyms", REMEDY)
        try:
            _fetch(install.s3_url(_NAME), folder)
        except (OSError, HTTPException, zipfile.BadZipFile) as error:
            # Another process may have finished first.
            if not folder.is_dir():
                raise ConfigError(f"the synonyms could not be downloaded: {error}. {REMEDY}") from error
    if not folder.is_dir():
        raise ConfigError(f"{folder} is not the download that was expected; delete it. {REMEDY}")
    return folder


def _fetch(url: str, folder: Path) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=folder.parent) as scratch,
        tempfile.TemporaryFile(dir=scratch) as file,
    ):
        with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
            shutil.copyfileobj(response, file)
        with zipfile.ZipFile(file) as archive:
            archive.extractall(scratch)
        os.rename(Path(scratch, folder.name), folder)
