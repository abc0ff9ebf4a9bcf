"""Weighted sum-rate power control for wireless networks, in JAX."""

import lazy_loader

# The public names are listed in __init__.pyi. Each loads on first use, so that
# `jaxsumrate --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# `import *` should not replace the importing module's own version.
__all__.remove("__version__")
