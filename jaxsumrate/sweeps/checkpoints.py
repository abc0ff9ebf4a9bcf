"""A sweep's folder, and the rule by which its chunks are taken for this function's.

The manifest, sweep.json, holds the settings, the fingerprint of the function that started the
folder, and under `continued_by` those that added chunks with other versions of the libraries.
docs/sweeps.md states the rule and its limits.
"""

import collections
import hashlib
import json
import re
import secrets
from collections.abc import Callable, Mapping, Sequence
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
# Where the fingerprint says little. A change that shows in one drop of a thousand escapes this many
# with a probability of 2 %.
RECHECKED_DROPS = 4096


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
    """Call `open`, then `confirm` for each chunk that it names, then `load` and `save`."""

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
        self._new_manifest: dict[str, Any] = {
            "format_version": FOLDER_VERSION,
            **self._settings,
            "results": {name: list(result.shape) for name, result in results.items()},
            "dtypes": {name: result.dtype.name for name, result in results.items()},
            **self._writer,
        }
        self._manifest_path = folder / "sweep.json"
        self._manifest: dict[str, Any] = {}
        # The sound chunks that `open` found, with their stamps.
        self._accepted: dict[int, Stamp | None] = {}

    def open(self, recheck: int | None) -> list[int]:
        """Starts the folder, or checks that its manifest is this sweep's.

        Returns:
            The chunks to compute and confirm: some of each writer's, or chunk 0 if there are none.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        # Looked at first, since another sweep may start the folder at any moment.
        occupied = any(not entry.name.startswith(".") for entry in self.folder.iterdir())
        if not self._manifest_path.exists():
            if occupied:
                raise ValueError(f"{self.folder} is neither empty nor a sweep's folder")
            _create(self._manifest_path, lambda path: save_fields(path, self._new_manifest))
        self._manifest = self._read_manifest()
        self._require_fields(self._settings)
        for writer in self._writers():
            if writer["versions"] == self.fingerprint.versions and writer != self._writer:
                raise self._refusal("another function, or other values in it or settings of JAX")
        stored = self._stored_indices()
        if stored:
            self._require_layout(stored)
        sole_writer = self._writers() == [self._writer]
        for index in stored:
            chunk = self._read(index)
            if chunk and (not sole_writer or chunk.stamp == self._stamp(index)):
                self._accepted[index] = chunk.stamp
        if not self._accepted:
            # With nothing to compare, an earlier fingerprint must not vouch for the new chunks.
            self._manifest = self._new_manifest
            if 0 in stored:
                self._path(0).unlink(missing_ok=True)  # damaged or foreign, and in the way
            return [0]
        return self._to_recheck(recheck)

    def confirm(self, index: int, arrays: Sequence[np.ndarray]) -> None:
        """Raises unless the stored chunk agrees with `arrays`, which were computed just now.

        A folder without chunks goes to the sweep that stores one first. Any other must agree.
        """
        path, drops = self._path(index), self.plan.drops_of(index)
        if not self._accepted and _create(path, lambda draft: self._write(draft, index, arrays)):
            save_fields(self._manifest_path, self._manifest)
            return
        stored = self._read(index)
        if stored is None:
            raise ValueError(f"{path} changed while it was being checked: try again")
        old, new = (
            {name: array[: len(drops)] for name, array in zip(self._like, chunk, strict=True)}
            for chunk in (stored.arrays.values(), arrays)
        )
        if difference := first_difference(old, new):
            row, *entry = difference.position
            raise ValueError(
                f"{self.folder} holds a sweep with other results, so of another function or solver:"
                f" {difference.name}{entry or ''} of drop {drops[row]} is {difference.stored!s} in "
                f"{path.name}, but {difference.computed!s} now. Nothing was changed: "
                "choose another folder, or finish this one with the function, batch size and "
                f"devices that started it, under {self._manifest['versions']}"
            )

    def load(self, index: int) -> list[np.ndarray] | None:
        """A chunk's arrays, or None if it is missing, damaged or foreign, and must be computed."""
        chunk = self._read(index)
        if chunk and chunk.stamp == self._accepted.get(index, self._stamp(index)):
            return list(chunk.arrays.values())
        return None

    def save(self, index: int, arrays: Sequence[np.ndarray]) -> None:
        """Writes a chunk atomically, once the manifest names its writer."""
        if self._writer not in self._writers():
            self._manifest.setdefault("continued_by", []).append(self._writer)
            save_fields(self._manifest_path, self._manifest)
        self._write(self._path(index), index, arrays)

    def _to_recheck(self, recheck: int | None) -> list[int]:
        by_writer = collections.defaultdict(list)
        for index, stamp in self._accepted.items():
            by_writer[stamp and str(stamp.writer)].append(index)
        chosen = []
        for digest, indices in by_writer.items():
            familiar = digest == _digest(self._writer) and not self.fingerprint.calls_out
            drops = recheck or (0 if familiar else RECHECKED_DROPS)
            chosen += _spread(indices, max(MIN_RECHECKED_CHUNKS, -(-drops // self.plan.chunk_size)))
        return sorted(chosen)

    def _write(self, path: Path, index: int, arrays: Sequence[np.ndarray]) -> None:
        chunk_files.write(path, dict(zip(self._like, arrays, strict=True)), self._stamp(index))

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

    def _require_layout(self, stored: Sequence[int]) -> None:
        layout = sorted(self._manifest.keys() & {"results", "dtypes"})
        self._require_fields({key: self._new_manifest[key] for key in layout})
        # Version 1 has its dtypes only in the chunks. Another dtype in some of them is damage; in
        # all of them, it is another function.
        if "dtypes" not in layout and not any(map(self._read, stored)):
            for index in stored:
                chunk = chunk_files.read(self._path(index), self._like)
                if chunk and (difference := self._other_dtype(chunk)):
                    raise self._refusal(difference)

    def _other_dtype(self, chunk: Chunk) -> str | None:
        for name, array in chunk.arrays.items():
            if array.dtype != self._like[name].dtype:
                return f"{name} of dtype {array.dtype}, not {self._like[name].dtype}"
        return None

    def _writers(self) -> list[dict[str, str]]:
        writers = (self._manifest, *self._manifest.get("continued_by", ()))
        return [{key: writer[key] for key in self._writer} for writer in writers]

    def _stored_indices(self) -> list[int]:
        matches = (re.fullmatch(r"chunk-(\d+)\.npz", path.name) for path in self.folder.iterdir())
        indices = {int(match[1]) for match in matches if match}
        return sorted(index for index in indices if index < self.plan.chunk_count)

    def _read(self, index: int) -> Chunk | None:
        chunk = chunk_files.read(self._path(index), self._like)
        if chunk is None or self._other_dtype(chunk):
            return None
        return None if chunk.stamp and chunk.stamp.place != self._stamp(index).place else chunk

    def _stamp(self, index: int) -> Stamp:
        return Stamp(place=_digest([self._settings, index]), writer=_digest(self._writer))

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06d}.npz"

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(f"{self.folder} holds a sweep with {difference}: choose another folder")


def _create(path: Path, write: Callable[[Path], None]) -> bool:
    """Puts a whole file in place, unless one is there. Of several tries at once, one succeeds."""
    draft = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    write(draft)
    try:
        path.hardlink_to(draft)
    except OSError:
        if path.exists():
            return False
        draft.replace(path)  # for file systems without hard links
    finally:
        draft.unlink(missing_ok=True)
    return True


def _spread(indices: list[int], count: int) -> list[int]:
    """At most `count` of them, evenly spaced from the first to the last."""
    if len(indices) <= count:
        return indices
    return [indices[step * (len(indices) - 1) // (count - 1)] for step in range(count)]


def _digest(value: Any) -> str:
    # Settings that compare equal, such as 1 and 1.0, must give the same digest.
    canonical = json.loads(json.dumps(value), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()
