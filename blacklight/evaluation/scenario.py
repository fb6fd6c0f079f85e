"""What a domain hands to the harness."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ..errors import ConfigError
from .defence import DefenceFactory, Queries
from .gate import Gate
from .pace import Junk
from .runs import Outcome

if TYPE_CHECKING:
    import click


@dataclass(frozen=True)
class Instance:
    """One input to attack.

    Seeds, keys and resumed runs hang on `id`. `originals` are the inputs that the attack starts from, in the
    same form as the benign queries; they are kept out of this instance's benign traffic.
    """

    id: str
    data: Any
    originals: Sequence[Any] = ()


@dataclass(frozen=True)
class Scenario:
    """One attack on one task, against one or more defences.

    `run(instance, gate, seed)` must depend on nothing but its arguments and the gate's answers. `settings`
    holds whatever else decides the result, as JSON values; `notes` describe the set-up to a reader.
    `junk(count, rng)` makes queries that are like no other, for a patient attacker to send between its own.
    """

    task: str
    attack: str
    run: Callable[[Instance, Gate, int], bool | Outcome]
    instances: Sequence[Instance]
    benign: Queries
    defences: Mapping[str, DefenceFactory]
    max_queries: int
    settings: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    junk: Junk | None = None

    def __post_init__(self) -> None:
        if not self.instances:
            raise ConfigError(f"{self.attack} on {self.task} has no instance to attack")
        if len({instance.id for instance in self.instances}) < len(self.instances):
            raise ConfigError(f"two instances of {self.attack} on {self.task} have the same id")
        if not self.defences:
            raise ConfigError(f"{self.attack} on {self.task} has no defence to evaluate")
        if self.max_queries < 1:
            raise ConfigError(f"max_queries must be at least 1, not {self.max_queries}")


@dataclass(frozen=True)
class Domain:
    """The object behind an entry point in the group `blacklight.domains`."""

    name: str
    command: click.Command
    demo: Callable[[], Scenario | Sequence[Scenario]] | None = None
