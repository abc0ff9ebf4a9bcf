"""A sweep's folder: its settings in sweep.json, and one .npz for each finished chunk."""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxsumrate.files.saving import FORMAT_VERSION, save_fields, to_json


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """The folder, and for each result's name an array of a chunk's shape."""

    folder: Path
    like: dict[str, np.ndarray]

    def open(self, settings: dict[str, Any], program: str, versions: str) -> bool:
        """Starts the folder, or checks that it is this sweep's.

        Returns:
            False if other versions made it: their programs differ in text, so only results can
            show that the function is the same.
        """
        path = self.folder / "sweep.json"
        wanted = json.loads(to_json({"format_version": FORMAT_VERSION, **settings}))
        wanted["results"] = {name: list(array.shape[1:]) for name, array in self.like.items()}
        self.folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            if any(not entry.name.startswith(".") for entry in self.folder.iterdir()):
                raise ValueError(f"{self.folder} is neither empty nor a sweep's folder")
            save_fields(path, wanted | {"function": program, "versions": versions})
        try:
            found = dict(json.loads(path.read_bytes()))
        except (TypeError, ValueError):
            raise ValueError(f"{path} is damaged") from None
        for key, value in wanted.items():
            if found.get(key) != value:
                raise self._refusal(f"{key} = {found.get(key)}, not {value}")
        if found.get("versions") == versions and found.get("function") != program:
            raise self._refusal("another function, or other values in it")
        return bool(found.get("versions") == versions)

    def require_same(self, index: int, arrays: list[np.ndarray]) -> bool:
        """Raises unless the stored chunk, if there is one, is `arrays` up to rounding."""
        for stored, array in zip(self.load(index) or arrays, arrays, strict=True):
            if not np.allclose(stored, array, rtol=1e-5, atol=1e-8, equal_nan=True):
                raise self._refusal("a function that gave other results")
        return True

    def load(self, index: int) -> list[np.ndarray] | None:
        """A chunk's arrays, or None if it is missing or damaged and must be computed again."""
        try:
            with self._path(index).open("rb") as file, np.load(file) as archive:
                arrays = [archive[name] for name in self.like]
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None
        pairs = zip(arrays, self.like.values(), strict=True)
        return arrays if all(array.shape == like.shape for array, like in pairs) else None

    def save(self, index: int, arrays: list[np.ndarray]) -> bool:
        """Writes a chunk atomically."""
        save_fields(self._path(index), dict(zip(self.like, arrays, strict=True)))
        return True

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06d}.npz"

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(f"{self.folder} holds a sweep with {difference}: choose another folder")
