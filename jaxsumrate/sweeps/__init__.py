"""Any function of a drop, over any number of drops: chunked, sharded and resumable."""

from jaxsumrate.sweeps.driver import MAX_DROPS, chunks, sweep

__all__ = ["MAX_DROPS", "chunks", "sweep"]
