"""Making text from a file harmless to a terminal, a figure or a spreadsheet."""

_JOINERS = "\N{ZERO WIDTH NON-JOINER}\N{ZERO WIDTH JOINER}"  # part of the spelling in Persian


def printable(text: str) -> str:
    """The text on one line, with control characters spelt out as Python does."""
    return "".join(
        c if c.isprintable() or c in _JOINERS else " " if c.isspace() else ascii(c)[1:-1]
        for c in text
    )


def as_cell(text: str) -> str:
    """The text for a CSV file. A spreadsheet would run one that starts like a formula."""
    text = printable(text).strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
