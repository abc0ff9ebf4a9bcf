"""What can be known of a function without running it."""

import hashlib
import re
from typing import NamedTuple

import jax
import jaxlib

from jaxsumrate.files.source import source_digest
from jaxsumrate.sweeps.program import Program, lower
from jaxsumrate.version import __version__

# Read on import: the files may be edited later, but this process goes on running the old code.
_SOURCE = source_digest()[:16]
# A call out of the program that gives a value back, as `jax.debug.print` does not.
_EXTERNAL_CALL = re.compile(r'= stablehlo\.custom_call @"?([\w.$-]+)')
# The targets that are JAX's own linear algebra and annotations, which its version stands for.
_BUILT_IN = re.compile(r"(lapack|(cu|hip)(solver|sparse|blas)?)_|(mhlo|chlo|xla\.sdy)\.|Sharding$")


class Fingerprint(NamedTuple):
    """Identifies a function. Under other `versions`, the same function has another digest.

    Attributes:
        function: a digest of the lowered program, with the values in it, and its results' names.
        versions: of this library and its source, of JAX, and the kind of device.
        calls_out: whether it uses a callback or the FFI. More drops are then computed again.
    """

    function: str
    versions: str
    calls_out: bool


def fingerprint(program: Program) -> Fingerprint:
    """The same in every process that traces the same function with the same libraries."""
    text = lower(program.evaluate).as_text()
    digest = hashlib.sha256(repr(list(program.results)).encode() + text.encode())
    versions = (
        f"jaxsumrate {__version__} (source {_SOURCE}), jax {jax.__version__}, "
        f"jaxlib {jaxlib.__version__}, {jax.default_backend()}"
    )
    calls_out = not all(_BUILT_IN.match(target) for target in _EXTERNAL_CALL.findall(text))
    return Fingerprint(digest.hexdigest(), versions, calls_out)
