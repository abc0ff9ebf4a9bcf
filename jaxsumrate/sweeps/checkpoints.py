"""A sweep's folder, and the rule by which its chunks are taken for this function's.

The manifest, sweep.json, holds the settings, the fingerprint of the function that started the
folder, and under `continued_by` those that added chunks with other versions of the libraries.
docs/sweeps.md states the rule and its limits.
"""

import collections
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate.files.saving import save_fields, to_json
from jaxsumrate.sweeps import chunk_files
from jaxsumrate.sweeps.agreement import first_difference
from jaxsumrate.sweeps.chunk_files import Chunk, Stamp
from jaxsumrate.sweeps.fingerprint import Fingerprint

# Version 2 added the dtypes and the stamps. A folder of version 1 keeps that number and its first
# fingerprint, so that release 0.1.0 still takes it for the same function, and for no other.
FOLDER_VERSION = 2
# However large the chunks, the first and the last of each writer are compared.
MIN_RECHECKED_CHUNKS = 2


class Plan(NamedTuple):
    """What, besides the function, decides the contents of the chunks."""

    seed: int
    drops: int
    chunk_size: int
    settings: Mapping[str, Any] | None

    def drops_of(self, index: int) -> range:
        """The last chunk is padded beyond these."""
        return range(index * self.chunk_size, min((index + 1) * self.chunk_size, self.drops))

    @property
    def chunk_count(self) -> int:
        return -(-self.drops // self.chunk_size)


class Checkpoints:
    """Call `open`, then `require_same` for each chunk that it names, then `load` and `save`."""

    def __init__(
        self, folder: Path, plan: Plan, results: Mapping[str, Any], fingerprint: Fingerprint
    ) -> None:
        """`results` holds each result's shape and dtype for one drop, by name."""
        self.folder, self.plan, self.fingerprint = folder, plan, fingerprint
        self._like = {
            name: np.broadcast_to(np.zeros((), result.dtype), (plan.chunk_size, *result.shape))
            for name, result in results.items()
        }
        self._settings = json.loads(to_json(plan._asdict()))
        self._writer = {"function": fingerprint.function, "versions": fingerprint.versions}
        self._manifest_path = folder / "sweep.json"
        self._manifest: dict[str, Any] = {}
        # The chunks that are accepted on the evidence of their results, with their stamps.
        self._accepted: dict[int, Stamp | None] = {}

    def open(self, recheck: int) -> list[int]:
        """Starts the folder, or checks that it is this sweep's.

        Returns:
            The chunks whose results must show what the fingerprint cannot: of each writer, enough
            to hold `recheck` drops.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        if not self._manifest_path.exists():
            if any(not entry.name.startswith(".") for entry in self.folder.iterdir()):
                raise ValueError(f"{self.folder} is neither empty nor a sweep's folder")
            self._start()
            return []
        self._manifest = self._read_manifest()
        self._require_fields(self._settings)
        if any(self._is_another_function(writer) for writer in self._writers()):
            raise self._refusal("another function, or other values in it")
        stored = self._stored_indices()
        if stored:
            # Version 1 has no dtypes; there, `_survey` finds them in the chunks.
            self._require_fields({k: v for k, v in self._layout().items() if k in self._manifest})
        sole_writer = self._writers() == [self._writer]
        if sole_writer and self.fingerprint.complete:
            return []

        self._accepted = self._survey(stored, sole_writer)
        if not self._accepted:
            # With nothing to compare, the old fingerprint must not vouch for the new chunks.
            self._start()
        by_writer = collections.defaultdict(list)
        for index, stamp in self._accepted.items():
            if stamp != self._stamp(index) or not self.fingerprint.complete:
                by_writer[stamp and str(stamp.writer)].append(index)
        count = max(MIN_RECHECKED_CHUNKS, -(-recheck // self.plan.chunk_size))
        return sorted(index for group in by_writer.values() for index in _spread(group, count))

    def require_same(self, index: int, arrays: Sequence[np.ndarray]) -> None:
        """Raises unless the stored chunk agrees with `arrays`, which were computed just now."""
        stored, drops = self.load(index), self.plan.drops_of(index)
        if stored is None:
            raise ValueError(f"{self._path(index)} changed while it was being checked: try again")
        old, new = (
            {name: array[: len(drops)] for name, array in zip(self._like, chunk, strict=True)}
            for chunk in (stored, arrays)
        )
        if difference := first_difference(old, new):
            row, *entry = difference.position
            raise ValueError(
                f"{self.folder} holds a sweep with other results, so of another function or solver:"
                f" {difference.name}{entry or ''} of drop {drops[row]} is {difference.stored!s} in "
                f"{self._path(index).name}, but {difference.computed!s} now. Nothing was changed: "
                "choose another folder, or finish this one with the function that started it, "
                f"under {self._manifest['versions']}"
            )

    def load(self, index: int) -> list[np.ndarray] | None:
        """A chunk's arrays, or None if it is missing, damaged or foreign, and must be computed."""
        chunk = self._read(index)
        if chunk is None or chunk.other_dtypes:
            return None
        own = self._stamp(index)
        return (
            list(chunk.arrays.values()) if chunk.stamp == self._accepted.get(index, own) else None
        )

    def save(self, index: int, arrays: Sequence[np.ndarray]) -> None:
        """Writes a chunk atomically, once the manifest names its writer."""
        if self._writer not in self._writers():
            self._manifest.setdefault("continued_by", []).append(self._writer)
            save_fields(self._manifest_path, self._manifest)
        named = dict(zip(self._like, arrays, strict=True))
        chunk_files.write(self._path(index), named, self._stamp(index))

    def _start(self) -> None:
        version = {"format_version": FOLDER_VERSION}
        self._manifest = version | self._settings | self._layout() | self._writer
        save_fields(self._manifest_path, self._manifest)

    def _layout(self) -> dict[str, Any]:
        return {
            "results": {name: list(like.shape[1:]) for name, like in self._like.items()},
            "dtypes": {name: like.dtype.name for name, like in self._like.items()},
        }

    def _read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads(self._manifest_path.read_bytes())
            version = manifest["format_version"]
            sound = "results" in manifest and all(
                writer.keys() >= self._writer.keys()
                for writer in (manifest, *manifest.get("continued_by", ()))
            )
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            raise ValueError(f"{self._manifest_path} is damaged") from None
        if version not in range(1, FOLDER_VERSION + 1):
            raise ValueError(f"{self.folder} has format_version = {version}: upgrade jaxsumrate")
        if not sound:
            raise ValueError(f"{self._manifest_path} is damaged")
        return manifest

    def _require_fields(self, wanted: Mapping[str, Any]) -> None:
        for key, value in wanted.items():
            if self._manifest.get(key) != value:
                raise self._refusal(f"{key} = {self._manifest.get(key)}, not {value}")

    def _writers(self) -> list[dict[str, str]]:
        writers = (self._manifest, *self._manifest.get("continued_by", ()))
        return [{key: writer[key] for key in self._writer} for writer in writers]

    def _is_another_function(self, writer: Mapping[str, str]) -> bool:
        return writer["versions"] == self.fingerprint.versions and writer != self._writer

    def _survey(self, indices: Sequence[int], sole_writer: bool) -> dict[int, Stamp | None]:
        """The stamps of the sound chunks that may be this function's."""
        stamps: dict[int, Stamp | None] = {}
        other_dtypes: dict[str, str] = {}
        for index in indices:
            chunk = self._read(index)
            if chunk is None or (sole_writer and chunk.stamp != self._stamp(index)):
                continue
            other_dtypes |= chunk.other_dtypes
            if not chunk.other_dtypes:
                stamps[index] = chunk.stamp
        # Another dtype in some chunks is damage; in all of them, it is another function.
        if other_dtypes and not stamps and "dtypes" not in self._manifest:
            name, dtype = other_dtypes.popitem()
            raise self._refusal(f"{name} of dtype {dtype}, not {self._like[name].dtype}")
        return stamps

    def _stored_indices(self) -> list[int]:
        matches = (re.fullmatch(r"chunk-(\d+)\.npz", path.name) for path in self.folder.iterdir())
        indices = {int(match[1]) for match in matches if match}
        return sorted(index for index in indices if index < self.plan.chunk_count)

    def _read(self, index: int) -> Chunk | None:
        chunk = chunk_files.read(self._path(index), self._like)
        misplaced = chunk and chunk.stamp and chunk.stamp.place != self._stamp(index).place
        return None if misplaced else chunk

    def _stamp(self, index: int) -> Stamp:
        return Stamp(place=_digest([self._settings, index]), writer=_digest(self._writer))

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06d}.npz"

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(f"{self.folder} holds a sweep with {difference}: choose another folder")


def _spread(indices: list[int], count: int) -> list[int]:
    """At most `count` of them, evenly spaced from the first to the last."""
    if len(indices) <= count:
        return indices
    return [indices[step * (len(indices) - 1) // (count - 1)] for step in range(count)]


def _digest(value: Any) -> str:
    # Settings that compare equal, such as 1 and 1.0, must give the same digest.
    canonical = json.loads(json.dumps(value), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()
