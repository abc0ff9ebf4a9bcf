"""What can be known of a function without running it."""

import hashlib
import re
from typing import NamedTuple

import jax
import jaxlib
import numpy as np

from jaxsumrate.files.source import source_digest
from jaxsumrate.sweeps.program import Program, abstract_key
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
        function: a digest of the program, its results' names and every value that it closes over.
        versions: of this library and its source, of JAX, and the kind of device.
        complete: False if the program calls code that it does not show, by a callback or the FFI.
    """

    function: str
    versions: str
    complete: bool


def fingerprint(program: Program) -> Fingerprint:
    """The same in every process that traces the same function with the same libraries."""
    text = jax.jit(program.evaluate).lower(abstract_key()).as_text()
    digest = hashlib.sha256(repr(list(program.results)).encode() + text.encode())
    # Newer JAX leaves large constants out of the text.
    for constant in program.constants():
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    versions = (
        f"jaxsumrate {__version__} (source {_SOURCE}), jax {jax.__version__}, "
        f"jaxlib {jaxlib.__version__}, {jax.default_backend()}"
    )
    complete = all(_BUILT_IN.match(target) for target in _EXTERNAL_CALL.findall(text))
    return Fingerprint(digest.hexdigest(), versions, complete)
