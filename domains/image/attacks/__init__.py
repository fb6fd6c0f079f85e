"""The attacks, by name. All are targeted, use only NumPy, and carry on after a refusal."""

from ..attack import Attack
from .hsja import HopSkipJump
from .nes import Nes
from .qeba import Qeba
from .square import Square
from .surfree import SurFree

ATTACKS: dict[str, Attack] = {
    "nes": Attack(Nes(), "linf"),
    "hsja": Attack(HopSkipJump(), "l2"),
    "qeba": Attack(Qeba(), "l2"),
    "surfree": Attack(SurFree(), "l2"),
    "square": Attack(Square(), "linf"),
}
