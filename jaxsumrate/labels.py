"""Pairing two lists of users' labels, whether they come from a data frame or from a file."""

import re
import string
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_LINK_END = re.compile(r"tx|rx|transmitter|receiver", re.IGNORECASE)


class Positions(list[str]):
    """0, 1, 2 and so on, which pandas supplies where nobody has given labels."""


class Pairing(NamedTuple):
    """How labelled values are put in the users' order.

    Attributes:
        order: the index of each user's value, or None if the values are used as they stand.
        caution: why that may be wrong.
    """

    order: list[int] | None = None
    caution: str | None = None


def pair(
    users: Sequence[str] | None, labels: Sequence[str] | None, whose: str, what: str
) -> Pairing:
    """Reorders where the labels are the users', and keeps the order where none of them is.

    Args:
        users: the labels that set the order.
        labels: those of the values.
        whose: what has the first labels, for messages, such as "the rows".
        what: what has the second.

    Raises:
        ValueError: if the labels agree only in part.
    """
    if not users or not labels or len(users) != len(labels) or list(users) == list(labels):
        return Pairing()
    both = f"{whose} and {what}"
    if set(users) == set(labels):
        if len(set(users)) < len(users):
            raise ValueError(f"{both} are in different orders, and a label is used twice")
        return _by_key(users, labels)
    if isinstance(users, Positions) or isinstance(labels, Positions):
        return Pairing()
    if set(users) & set(labels) or {*map(_spelling, users)} == {*map(_spelling, labels)}:
        return _partly_shared(users, labels, whose, what)

    wanted, have = endings(users), endings(labels)
    if wanted == have or not _is_permutation(wanted, have):
        return Pairing()
    # Transmitter k and receiver k are one link, but base station k need not serve user k.
    if all(_LINK_END.match(name) for name in (*users, *labels)):
        return _by_key(wanted, have)
    doubt = f"{both} are numbered in different orders, and were paired as they stand"
    return Pairing(caution=doubt)


def endings(labels: Sequence[str]) -> list[str]:
    """The number that each label ends in, without leading zeros; or else the label."""
    digits = [name[len(name.rstrip(string.digits)) :] for name in labels]
    return [end.lstrip("0") or end[:1] or name for end, name in zip(digits, labels, strict=True)]


def _partly_shared(users: Sequence[str], labels: Sequence[str], whose: str, what: str) -> Pairing:
    wanted, have = ([_spelling(name) for name in names] for names in (users, labels))
    if _is_permutation(wanted, have):
        return _by_key(wanted, have)
    from_zero, from_one = ([str(n + first) for n in range(len(users))] for first in (0, 1))
    if any(a == from_zero and set(b) == set(from_one) for a, b in ((wanted, have), (have, wanted))):
        return Pairing()  # pandas' own numbering, against the user's
    lost, stray = (
        next(name for name in a if name not in b) if set(a) - set(b) else None
        for a, b in ((users, set(labels)), (labels, set(users)))
    )
    only = [f"{x!r} is only in {where}" for x, where in ((lost, whose), (stray, what)) if x]
    raise ValueError(
        f"the labels of {whose} and of {what} agree only in part ({', and '.join(only)}): "
        "give both the same labels, or remove the labels of one"
    )


def _spelling(label: str) -> str:
    """What is left of a label when case, spaces and the zeros of 007 or 7.0 do not count."""
    label = unicodedata.normalize("NFC", label)  # macOS keeps an accent apart from its letter
    plain = "".join(label.casefold().split()).removesuffix(".0")
    return re.sub(r"(?<![0-9.])0+(?=[0-9])", "", plain)


def _is_permutation(wanted: Sequence[str], have: Sequence[str]) -> bool:
    return set(wanted) == set(have) and len(set(have)) == len(have)


def _by_key(wanted: Sequence[str], have: Sequence[str]) -> Pairing:
    position = {key: index for index, key in enumerate(have)}
    return Pairing(None if list(wanted) == list(have) else [position[key] for key in wanted])
