"""Finds data that ships inside installed packages."""

from __future__ import annotations

import importlib.util
from pathlib import Path

from blacklight import ConfigError


def find_packaged(package: str, relative: str) -> Path | None:
    """The path of a file or folder in `package`, if it is there.

    The package is not imported: it is a third party's copy of public data, and only the data is wanted.
    """
    spec = importlib.util.find_spec(package)
    folders = spec.submodule_search_locations if spec else None
    paths = (Path(folder, relative) for folder in folders or ())
    return next((path for path in paths if path.exists()), None)


def require_packaged(package: str, relative: str, requirement: str) -> Path:
    path = find_packaged(package, relative)
    if path is None:
        raise ConfigError(
            f"{requirement} is not installed. It comes with the 'text-eval' extra: in a clone of Blacklight, "
            "run pip install '.[text-eval]'. For the demo alone, '.[demo]' will do"
        )
    return path
