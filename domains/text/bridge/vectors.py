"""TextAttack's download of the counter-fitted vectors."""

from __future__ import annotations

import functools
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from textattack.shared.utils import install

from blacklight import ConfigError

from ..downloads import require_online
from ..nltk_data import REMEDY

_NAME = "word_embeddings/paragramcf"


def download_vectors() -> Path:
    folder = Path(install.path_in_cache(_NAME))
    if not folder.exists():
        require_online(install.s3_url(_NAME), "The list of counter-fitted synonyms", REMEDY)
        impatient = SimpleNamespace(get=functools.partial(install.requests.get, timeout=30))
        try:
            with mock.patch.object(install, "requests", impatient):
                install.download_from_s3(_NAME)
        except Exception as error:  # TextAttack raises the base class for a refusal.
            raise ConfigError(f"the synonyms could not be downloaded: {error}. {REMEDY}") from error
    if not folder.is_dir():
        # TextAttack keeps whatever it was sent, a proxy's error page included, as if it were the folder.
        raise ConfigError(f"{folder} is not the download that was expected; delete it. {REMEDY}")
    return folder
