"""Formats that are recognised only to be refused, with a word on how to save the data instead."""

import contextlib
import pickletools

_PICKLE = "it is a pickle, which could run code and is never loaded: save it with numpy.savez"
_SIGNATURES = {
    b"Octave-1-": "it is in Octave's -binary or -float-binary format: in Octave, save it with -v7",
    b"\x1f\x8b": "it is packed with gzip, as by Octave's save -zip: unpack it, or save with -v7",
    b"\xfd7zXZ\0": "it is compressed with xz: unpack it",
    b"\x28\xb5\x2f\xfd": "it is compressed with Zstandard: unpack it",
    b"\xd0\xcf\x11\xe0": "it is an .xls or password-protected workbook: save it as plain .xlsx",
    **{b"BZh%d1AY" % level: "it is compressed with bzip2: unpack it" for level in range(1, 10)},
    **{bytes([0x80, protocol]): _PICKLE for protocol in range(2, 8)},
}


def refuse(head: bytes) -> None:
    """Raises if a file starts as one of these formats."""
    for signature, message in _SIGNATURES.items():
        if head.startswith(signature):
            raise ValueError(message)
    if _is_early_pickle(head):
        raise ValueError(_PICKLE)


def refuse_archive(names: list[str]) -> None:
    """Raises if a zip archive is what torch.save writes, or another kind of spreadsheet."""
    if any(name.endswith("/data.pkl") for name in names):
        raise ValueError(f"torch.save wrote it, so {_PICKLE}")
    if "content.xml" in names:
        raise ValueError("it is an OpenDocument file: save it as .xlsx")
    if "xl/workbook.bin" in names:
        raise ValueError("it is a binary workbook, .xlsb: save it as .xlsx")


def _is_early_pickle(head: bytes) -> bool:
    """Protocols 0 and 1 have no signature. Their instructions are listed here, and never run.

    A table's first letters may happen to be instructions, but not up to the one by which a pickle
    notes its first object, nor from an opening bracket to a full stop that ends the file.
    """
    with contextlib.suppress(ValueError):
        for instruction, argument, position in pickletools.genops(head):
            if instruction.name in ("PUT", "BINPUT") and position and argument in (0, 1):
                return True
            if instruction.name == "STOP":
                return position == len(head) - 1 and head[0] in b"(]}c"
    return False
