"""Foolbox and ART attacks against a guarded model. Neither library is loaded until it is used."""

from ..attack import Attack
from .art import ArtAttack, art_classifier
from .foolbox import FoolboxAttack, foolbox_model

#: Independent implementations, to check ours against.
LIBRARY_ATTACKS: dict[str, Attack] = {
    "foolbox-boundary": Attack(FoolboxAttack("BoundaryAttack", {"steps": 1_000_000}), "l2"),
    "foolbox-hsja": Attack(FoolboxAttack("HopSkipJumpAttack", {"steps": 1000}), "l2"),
    "art-boundary": Attack(ArtAttack("BoundaryAttack", {"max_iter": 1_000_000}), "l2"),
    "art-hsja": Attack(ArtAttack("HopSkipJump", {"max_iter": 1000}), "l2"),
    "art-square": Attack(ArtAttack("SquareAttack", {"max_iter": 10_000, "p_init": 0.05}), "linf"),
}

__all__ = ["LIBRARY_ATTACKS", "ArtAttack", "FoolboxAttack", "art_classifier", "foolbox_model"]
