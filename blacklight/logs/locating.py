"""Which field of a log's entries holds the queries, when the user has given no path."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from .columns import Names, NoQueryColumn, matching, only
from .record import Record

Location: TypeAlias = tuple[str, ...]

REQUEST_NAMES = frozenset(
    {"request", "req", "body", "request_body", "requestbody", "payload", "json", "data", "params", "args"}
)
"""Names under which loggers keep a request."""
_ANSWER_NAMES = frozenset(
    {"response", "res", "resp", "response_body", "responsebody", "result", "output", "outputs", "prediction"}
    | {"error", "err", "exception", "headers"}
)
_BODY_KEYS = ("messages", "instances", "examples", "dataframe_split", "dataframe_records")
_LOGGERS_OWN = "message"
_DEEPEST = 8


def locate(
    head: Sequence[Record],
    column: str | None,
    names: Names,
    read: Callable[[Record, Location], Sequence[Record]],
) -> list[Location]:
    """One field, or several that take turns, as the keys of different body formats do.

    `head` has the first entries that are objects, and `read` tries a field on one of them.
    """
    found = list(dict.fromkeys(location for entry in head for location in _locations(entry.query)))
    if column is not None:
        dotted = list(dict.fromkeys(map(".".join, found)))
        if not (positions := matching(dotted, column, names)):
            raise NoQueryColumn(dotted, column)
        return [min((at for at in found if ".".join(at) == dotted[only(dotted, positions)]), key=len)]

    def values(location: Location) -> list[Any]:
        return [value for entry in head if (value := value_at(entry.query, location)) is not None]

    def is_readable(location: Location) -> bool:
        entries = (entry for entry in head if value_at(entry.query, location) is not None)
        return any(record.error is None for entry in entries for record in read(entry, location))

    def is_constant(location: Location) -> bool:
        first, *others = values(location) or [None]
        return len(others) >= 2 and all(other == first for other in others)

    names = (*names[:1], _BODY_KEYS, *names[1:])
    asked = [at for at in found if not _ANSWER_NAMES & {step.casefold() for step in at}]
    named = [at for at in asked if matching([at[-1]], None, names, loose=True)]
    # Without a readable one, the likeliest field is read all the same, so that each row says what is wrong.
    claims = _claims(list(filter(is_readable, named)) or named, names)
    if not claims:
        claims = [at for at in asked if _is_request(at[-1:]) and isinstance((values(at) or [0])[0], dict)][
            -1:
        ]
        claims = list(filter(is_readable, claims))
    if len(claims) > 1:
        claims = [at for at in claims if not is_constant(at)] or claims
    if len(claims) > 1 and any(_is_request(at[:-1]) for at in claims):
        claims = [at for at in claims if at != (_LOGGERS_OWN,)]
    if not claims or (claims == [(_LOGGERS_OWN,)] and len(found) > 1 and is_constant(claims[0])):
        raise NoQueryColumn([".".join(at) for at in found], None)
    together = any(sum(value_at(entry.query, at) is not None for at in claims) > 1 for entry in head)
    if together or len({at[:-1] for at in claims}) > 1:
        only([".".join(at) for at in claims], range(len(claims)))
    return claims


def value_at(entry: Any, location: Location) -> Any:
    for step in location:
        entry = entry.get(step) if isinstance(entry, dict) else None
    return entry


def _claims(named: Sequence[Location], names: Names) -> list[Location]:
    """The best of the entry's own fields, and those deeper down that are as likely."""
    own = _best([at for at in named if len(at) == 1], names)
    deeper = [at for at in named if len(at) > 1 and at[:1] not in own]
    is_sure = any(at[0].casefold() in (*names[0], *_BODY_KEYS) for at in own)
    if own == [(_LOGGERS_OWN,)]:
        own += _best([at for at in named if len(at) == 1 and at not in own], names)
    elif own:
        deeper = [
            at for at in deeper if _is_request(at[:-1]) or (not is_sure and at[-1].casefold() in names[0])
        ]
    # A field inside another that was found is read with it.
    deeper = [at for at in deeper if not any(at[:depth] in deeper for depth in range(2, len(at)))]
    return own + _best([at for at in deeper if _is_request(at[:-1])] or deeper, names)


def _best(locations: Sequence[Location], names: Names) -> list[Location]:
    return [locations[index] for index in matching([at[-1] for at in locations], None, names, loose=True)]


def _is_request(location: Location) -> bool:
    return bool(location) and location[-1].casefold() in REQUEST_NAMES


def _locations(members: dict[str, Any], above: Location = ()) -> Iterator[Location]:
    for name, value in members.items():
        yield (*above, name)
        if isinstance(value, dict) and len(above) < _DEEPEST:
            yield from _locations(value, (*above, name))
