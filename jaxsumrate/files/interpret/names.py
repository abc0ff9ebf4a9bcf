"""Which of a file's variables plays which part."""

import contextlib
import difflib
import functools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

from jaxsumrate.files.interpret.axes import Reading, layouts
from jaxsumrate.files.readers.cells import Sheet
from jaxsumrate.files.readers.contents import BARE, NUMBERS, Contents

MATRICES = ("gains", "coupling", "ck")
RATE_LIMITS = ("min_rates", "max_rates")
PER_USER = ("noise", "p_max", "weights", "self_interference", "bk", "sigma2", *RATE_LIMITS)
LIMITS = ("p_max", "total_power", "budgets")
METADATA = ("format_version", "power_unit", "labels")
KEYS = (*MATRICES, *PER_USER, "total_power", "budgets", "fairness", *METADATA)
# Notes and results may stand beside a problem.
IGNORED = re.compile(
    r"_.*|comment|description|name|source|settings(\..*)?|powers|sinr|rates|sum_rate.*"
)
# Other names, as `_plain` spells them. Not `sigma` or `N0`: those may be a deviation or a density.
SYNONYMS = {
    "noise": ("sigma2", "sigmasq", "noisepower", "noisevar", "noisevariance", "varnoise"),
    "p_max": ("maxpower", "powermax"),
    "total_power": ("ptot", "ptotal", "powertotal"),
}
# Names that are never taken for a key, since they may be in another unit, but that bring a caution.
HINTS = {
    "min_rates": re.compile(
        r"(r|se|rates?|sinr|gamma)(min|target|th)|(min|target)(r|se|rates?|sinr)"
    ),
    "max_rates": re.compile(r"(r|se|rates?|sinr|gamma)(max|cap)|max(r|se|rates?|sinr)"),
}
# The share of two names that must match for one to pass as a slip for the other: "wieght" has 0.77.
LIKENESS = 0.75
MOST_LISTED = 60


class Assignment(NamedTuple):
    """The parts that a file's variables play.

    Attributes:
        kind: the key of the matrix.
        names: the file's name for each key.
        guessed: the keys whose variable was neither named by the user nor called by the key.
        unused: the variables that play no part.
    """

    kind: str
    names: dict[str, str]
    guessed: list[str]
    unused: list[str]

    def without(self, keys: Collection[str]) -> "Assignment":
        """The same, with these guesses taken back."""
        names = {key: name for key, name in self.names.items() if key not in keys}
        guessed = [key for key in self.guessed if key not in keys]
        return Assignment(self.kind, names, guessed, self.unused + [self.names[k] for k in keys])


def assign(
    contents: Contents, mapping: Mapping[str, str], given: Collection[str], reading: Reading
) -> Assignment:
    """Finds the matrix, and then a variable for each other key.

    Args:
        contents: the open file.
        mapping: from keys to the file's own names; an empty name says that there is none.
        given: keys whose values come from elsewhere.
        reading: which tells what shapes the matrix may have.
    """
    held = contents.variables
    names = {key: _named(contents, key, name) for key, name in mapping.items() if name}
    free = [name for name in held if name not in names.values() and not IGNORED.fullmatch(name)]
    is_square = functools.cache(lambda name: _is_square(contents, name, reading))
    kind, matrix = _find_matrix(contents, names, free, is_square, mapping)
    if "sigma2" in names and (kind != "ck" or "noise" in {*names, *given}):
        names.setdefault("noise", names.pop("sigma2"))
    if "bk" in names and kind != "ck":
        raise ValueError("bk goes with ck: name that matrix with --var ck=NAME")
    names[kind] = matrix
    free = [n for n in free if n != matrix and (not _is_note(n) or scope_of(n) == scope_of(matrix))]

    def claim(key: str, found: list[str]) -> None:
        if len(found) == 1 and key not in names and key not in mapping:
            names[key] = free.pop(free.index(found[0]))

    # The cell-free book's form calls the noise sigma2; the user's word for it comes first.
    noise = "sigma2" if kind == "ck" and "sigma2" in {*map(_plain, free), *names} else "noise"
    noise = "noise" if "noise" in {*names, *given} else noise
    optional = ("weights", "self_interference", "power_unit", "labels")
    keys = [noise, *LIMITS, *optional, *["bk"] * (kind == "ck")]
    # In a workspace these names may as well hold results, so only the exact ones are taken.
    exact = [*RATE_LIMITS] if contents.is_workspace else []
    keys += [] if contents.is_workspace else [*RATE_LIMITS, "fairness"]
    claim("format_version", [name for name in free if name == "format_version"])
    # The matrix's own struct or group comes before the file's top level.
    near = list(dict.fromkeys([scope_of(matrix), ""]))
    for scope in near:
        for key in exact:
            claim(key, [name for name in free if name == scope + key])
        for key in keys:
            claim(key, [name for name in free if name == scope + key])
            claim(key, [name for name in free if scope_of(name) == scope and _spells(name, key)])

    # Looser guesses only fill what the call cannot do without, and never from another network.
    foreign = {scope_of(name) for name in free if scope_of(name) not in near and is_square(name)}
    for group in ((noise,), LIMITS):
        if not {*names, *given} & {*group}:
            for key in group:
                claim(key, [n for n in free if scope_of(n) not in foreign and may_mean(n, key)])

    names = {key: name for key, name in names.items() if key not in given}
    guessed = [key for key, name in names.items() if key not in mapping and name not in (key, BARE)]
    return Assignment(kind, names, guessed, free)


def require_complete(contents: Contents, assignment: Assignment, present: Collection[str]) -> None:
    """Raises if a value is missing, and lists what the file does hold."""
    uatf = assignment.kind == "ck"
    needs = {
        "bk is missing: pass --var bk=NAME": ("bk",) if uatf else (),
        "noise is missing: pass --noise VALUE or --var noise=NAME": ("noise", "sigma2"),
        "a power limit is missing: pass --p-max, --total-power or --var p_max=NAME": LIMITS,
    }
    for advice, keys in needs.items():
        if keys and not any(key in present for key in keys):
            decibels = [
                f"{name!r} looks like decibels: give {key} by its flag, with a unit; "
                for name in assignment.unused
                for key in keys
                if is_in_decibels(name) and may_mean(_without_decibels(name), key)
            ]
            raise ValueError(f"{advice}; {''.join(decibels[:1])}{holdings(contents)}")
    if "self_interference" in present and assignment.kind != "gains":
        raise ValueError(
            f"self_interference goes with gains; {assignment.kind} has it on its diagonal"
        )


def require_known(assignment: Assignment, settled: Collection[str]) -> None:
    """Raises if a file that holds nothing but its problem has a key that means nothing here."""
    for name in assignment.unused:
        if not is_key(name):
            meant = _resembles(name, _optional_keys(assignment, settled))
            hint = f"did you mean {meant!r}?" if meant else f"the keys are {', '.join(KEYS)}."
            raise ValueError(
                f"{name!r} is not a known key; {hint} To pass over it, name the matrix with "
                f"--var {assignment.kind}={assignment.names[assignment.kind]}"
            )


def near_misses(assignment: Assignment, settled: Collection[str]) -> list[str]:
    """Cautions about unused variables that may hold a limit, the weights or a fairness rule."""
    keys = _optional_keys(assignment, settled)
    return [
        f"{name!r} was not used, and the problem has no {key}; see --var"
        for name in assignment.unused
        if (key := _resembles(name, keys))
    ]


def holdings(contents: Contents) -> str:
    """Lists the file's variables with their shapes, for a message."""
    if list(contents.variables) == [BARE]:
        return "the file holds a bare matrix"
    listed = []
    for name, variable in list(contents.variables.items())[:MOST_LISTED]:
        about = "x".join(map(str, variable.shape)) if variable.kind == NUMBERS else variable.kind
        listed.append(f"{name} ({about})" if about else name)
    more = len(contents.variables) - len(listed)
    return f"the file holds {', '.join(listed) or 'nothing'}" + f" and {more} more" * (more > 0)


def is_key(name: str) -> bool:
    """Whether the name may stand for a part of the network."""
    return any(may_mean(name, key) for key in KEYS)


def is_in_decibels(name: str) -> bool:
    """Whether the name ends in dB, dBm or dBW."""
    return _without_decibels(name) != name


def look_up(contents: Contents, name: str) -> str:
    """The variable that the user means by this name."""
    dotted = name.strip("/").replace("/", ".")
    for spelling in (name, dotted, dotted.removeprefix(contents.prefix)):
        if spelling in contents.variables:
            return spelling
    raise ValueError(f"there is no variable {name!r}; {holdings(contents)}")


def _named(contents: Contents, key: str, name: str) -> str:
    if key not in KEYS:
        raise ValueError(f"--var cannot set {key!r}; it can set {', '.join(KEYS)}")
    return look_up(contents, name)


def _find_matrix(
    contents: Contents,
    named: dict[str, str],
    free: list[str],
    is_square: Callable[[str], bool],
    mapping: Mapping[str, str],
) -> tuple[str, str]:
    """The kind and the name of the matrix: as told, else by its name, else as the only one."""
    kinds = [kind for kind in MATRICES if kind not in mapping]

    def candidates() -> Iterator[list[tuple[str, str]]]:
        """One rule at a time, since a sheet must be read to see if it is square."""
        yield [(kind, named[kind]) for kind in MATRICES if kind in named]
        yield [(kind, kind) for kind in kinds if kind in free]
        for pool in ([name for name in free if not _is_note(name)], free):
            yield [(kind, n) for kind in kinds for n in pool if _spells(n, kind) and is_square(n)]
            unnamed = [name for name in pool if not is_key(name) and "gains" in kinds]
            # MATLAB's `ans` is whatever was computed last.
            yield [("gains", name) for name in unnamed if name != "ans" and is_square(name)]
        yield [("gains", name) for name in unnamed if len(unnamed) == 1]

    found = next(filter(None, candidates()), [])
    if len(found) == 1:
        return found[0]
    if not found:
        trouble = "it has no gains (flattened samples need --users, and four axes --multicell)"
    elif len(found) == 2:
        trouble = f"it has both {found[0][1]} and {found[1][1]}"
    else:
        trouble = "it has several square matrices"
    raise ValueError(f"{trouble}: choose the matrix with --var gains=NAME; {holdings(contents)}")


def _is_square(contents: Contents, name: str, reading: Reading) -> bool:
    """Whether the variable could be the matrix of two users or more, or a stack of them."""
    shape, read, kind, _ = contents.variables[name]
    if kind != NUMBERS or name in contents.not_matrices:
        return False
    if not shape:  # a scalar, or a table whose shape is not known yet
        with contextlib.suppress(ValueError):
            return contents.is_workbook or isinstance(read(), Sheet | list)
    return any(axes.users > 1 or reading.users for axes in layouts(shape, reading) if shape)


def _is_note(name: str) -> bool:
    """Whether the variable lies within one that is ignored. The matrix may still be there."""
    return bool(IGNORED.fullmatch(name.partition(".")[0]))


def _optional_keys(assignment: Assignment, settled: Collection[str]) -> list[str]:
    optional = (*LIMITS, "weights", "self_interference", *RATE_LIMITS, "fairness")
    return [key for key in optional if key not in assignment.names and key not in settled]


def _resembles(name: str, keys: Collection[str]) -> str | None:
    name = _without_decibels(name)
    word = _plain(name)
    hinted = next((key for key, hint in HINTS.items() if hint.fullmatch(word)), None)
    if hinted:
        return hinted if hinted in keys else None
    for key in keys:
        likeness = difflib.SequenceMatcher(None, word, _plain(key)).ratio()
        # The first letter keeps "heights" from "weights".
        if may_mean(name, key) or (word[:1] == key[0] and likeness >= LIKENESS):
            return key
    return None


def _spells(name: str, key: str) -> bool:
    return _plain(name) == _plain(key)


def may_mean(name: str, key: str) -> bool:
    """Whether the name is the key in another spelling, or a synonym of it."""
    return _spells(name, key) or _plain(name) in SYNONYMS.get(key, ())


def _plain(name: str) -> str:
    """The name without its struct or group, its capitals, and its spaces or underscores."""
    return re.sub(r"[\W_]", "", name.removeprefix(scope_of(name)).lower())


def scope_of(name: str) -> str:
    """The struct or group around a variable, with its dot."""
    return name[: name.rfind(".") + 1]


def _without_decibels(name: str) -> str:
    return re.sub(r"(?i)[\W_]*db[mw]?\W*$", "", name)
