"""Tells two states of the library apart, which its version number does not in a checkout."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def source_digest() -> str:
    """A digest of the library's source files, as they were when it was first asked for."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("[!.]*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
