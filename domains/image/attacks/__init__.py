"""The attacks, by name. All are targeted, use only NumPy, and carry on after a refusal."""

from ..attack import Attack
from .boundary import Boundary
from .eco import Eco
from .hsja import HopSkipJump
from .nes import Nes
from .nes_label import NesLabelOnly
from .policy import PolicyDriven
from .qeba import Qeba
from .sparse_rs import SparseRs
from .square import Square
from .surfree import SurFree

ATTACKS: dict[str, Attack] = {
    "nes": Attack(Nes(), "linf"),
    "nes-label": Attack(NesLabelOnly(), "linf"),
    "boundary": Attack(Boundary(), "l2"),
    "eco": Attack(Eco(), "linf"),
    "hsja": Attack(HopSkipJump(), "l2"),
    "qeba": Attack(Qeba(), "l2"),
    "surfree": Attack(SurFree(), "l2"),
    "policy": Attack(PolicyDriven(), "l2"),
    "sparse-rs": Attack(SparseRs(), "patch"),
    "square": Attack(Square(), "linf"),
}
