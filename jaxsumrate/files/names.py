"""Which of a file's variables plays which part."""

import difflib
import re
from collections.abc import Collection, Mapping

from jaxsumrate.files.contents import BARE, Contents, Variable

MATRICES = ("gains", "coupling", "ck")
PER_USER = ("noise", "p_max", "weights", "self_interference", "bk", "sigma2")
METADATA = ("format_version", "power_unit", "labels")
KEYS = (*MATRICES, *PER_USER, "total_power", "budgets", *METADATA)
# Notes and results may stand beside a problem.
IGNORED = re.compile(r"_.*|comment|description|name|source|settings|powers|sinr|rates|sum_rate.*")


def assign(
    contents: Contents, mapping: Mapping[str, str], given: Collection[str]
) -> tuple[dict[str, Variable], list[str]]:
    """The variable for each key, and the names left unused.

    Args:
        contents: the open file.
        mapping: from keys to the file's own names; an empty name says that there is none.
        given: keys whose values come from elsewhere.
    """
    held = contents.variables
    for key, name in mapping.items():
        if key not in KEYS:
            raise ValueError(f"--var cannot set {key!r}; it can set {', '.join(KEYS)}")
        if name and name not in held:
            raise ValueError(f"there is no variable {name!r}; {holdings(contents)}")
    names = {key: key for key in KEYS if key in held and key not in mapping.values()}
    if any(mapping.get(key) for key in MATRICES):
        names = {key: name for key, name in names.items() if key not in MATRICES}
    names = {key: name for key, name in (names | dict(mapping)).items() if name}
    unused = [name for name in held if name not in names.values() and not IGNORED.fullmatch(name)]

    has_matrix = any(key in names for key in MATRICES)
    absent = [key for key in KEYS if key not in {*names, *given, *mapping}]
    for name in unused:
        candidates = [key for key in absent if not (has_matrix and key in MATRICES)]
        if meant := _resembles(name, candidates):
            if re.search(r"db[mw]?$", name, re.IGNORECASE) and meant not in MATRICES:
                raise ValueError(
                    f"{name!r} looks like decibels: give {meant} by its flag, with a unit"
                )
            raise ValueError(
                f"{name!r} is not a known key; did you mean {meant!r}? Rename it, "
                f"or pass --var {meant}={name} (or --var {meant}= if it is something else)"
            )
    candidates = [name for name in unused if name not in contents.not_matrices]
    if not has_matrix and len(candidates) == 1:
        names["gains"] = unused.pop(unused.index(candidates[0]))
    matrices = [key for key in MATRICES if key in names]
    if len(matrices) != 1:
        trouble = f"it has both {' and '.join(matrices)}" if matrices else "it has no gains"
        raise ValueError(
            f"{trouble}: choose the matrix with --var gains=NAME; {holdings(contents)}"
        )
    if unused and not contents.is_workspace and not mapping:
        raise ValueError(f"{unused[0]!r} is not a known key; the keys are {', '.join(KEYS)}")
    return {key: held[name] for key, name in names.items() if key not in given}, unused


def holdings(contents: Contents) -> str:
    """Lists the file's variables, for a message."""
    if list(contents.variables) == [BARE]:
        return "the file holds a bare matrix"
    listed = [
        f"{name} ({'x'.join(map(str, shape))})" if shape else name
        for name, (shape, *_) in contents.variables.items()
    ]
    return "the file holds " + (", ".join(listed[:60] + ["..."] * (len(listed) > 60)) or "nothing")


def _resembles(name: str, keys: list[str]) -> str | None:
    def plain(word: str) -> str:
        return re.sub(r"[\W_]|db[mw]?$", "", word.lower())

    # A two-letter key resembles too much.
    spellings = {plain(key): key for key in keys if len(key) > 2}
    close = difflib.get_close_matches(plain(name), spellings, n=1, cutoff=0.75)
    return spellings[close[0]] if close else None
