"""QEBA that adapts to refusals (Feng et al., CCS 2023)."""

from __future__ import annotations

from dataclasses import dataclass

from .oars_hsja import OarsHopSkipJump
from .qeba import Qeba


@dataclass(frozen=True)
class OarsQeba(OarsHopSkipJump, Qeba):
    """The adaptive HopSkipJump, with all of its noise drawn from QEBA's low-resolution subspace."""
