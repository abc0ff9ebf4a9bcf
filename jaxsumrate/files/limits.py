"""How large a file may be, and what reading it may take."""

import math

MAX_USERS = 4096
MARGIN = 64  # rows or columns of titles and labels around the largest matrix
MAX_SAMPLES = 1 << 20  # rows or columns of a text table that holds samples, not one matrix
MAX_VALUES = 1 << 27  # in one variable: 1 GB of float64
MAX_BYTES = 1 << 29  # of text, of a workbook's sheet, or on standard input
MAX_CELL_LENGTH = 32_767  # characters, as in Excel
MAX_ROW_LENGTH = 1 << 20  # characters: about 250 for each cell of the widest row
MAX_DEPTH = 32  # of objects, structs, cells or groups within each other
TOO_DEEP = f"its values are nested deeper than the limit of {MAX_DEPTH} levels"
# Of a cell array, a list of strings or a chunked array. Each part is read by itself, and slowly.
MAX_PARTS = 1 << 20
# A sheet's empty rows and cells. There is room for a format on each of its 2²⁰ rows.
MAX_FILLER = 1_200_000
# Of the process that runs the libraries. SciPy needs 4 GB for the largest complex variable.
MAX_MEMORY = 5 << 30
MAX_SECONDS = 3.0  # of processor time for one request, beyond what its values are allowed


def require_fits(name: str, shape: tuple[int, ...]) -> None:
    """Raises if an array of this shape is too large to read."""
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(f"{name} has shape {shape}, above the limit of {MAX_VALUES} values")


def require_few_users(users: int) -> None:
    """Raises if there are too many users."""
    if users > MAX_USERS:
        raise ValueError(f"there are {users} users or more, above the limit of {MAX_USERS}")


def require_few_rows(rows: int) -> None:
    """Raises if a table is too long for any matrix."""
    if rows > MAX_USERS + MARGIN:
        raise ValueError(f"it has more rows than the limit of {MAX_USERS} users needs")


def require_short_row(row: int, length: int) -> None:
    """Raises if a row has too many characters."""
    if length > MAX_ROW_LENGTH:
        raise ValueError(
            f"row {row} is above the limit of {MAX_ROW_LENGTH} characters, which is ample for "
            f"the limit of {MAX_USERS} users"
        )


def require_within_limits(name: str, shape: tuple[int, ...]) -> None:
    """Raises if an array of this shape is too large, whichever part it plays."""
    require_fits(name, shape)
    # Only the axis of the drops may be longer than there are users.
    if len(shape) > 1:
        require_few_users(sorted(shape)[-2])


def require_few_parts(count: int, parts: str) -> None:
    """Raises if a variable has too many cells, strings or chunks."""
    if count > MAX_PARTS:
        raise ValueError(f"it has {count} {parts}, above the limit of {MAX_PARTS}")


def require_few_bytes(size: int) -> None:
    """Raises if there is too much to parse."""
    if size > MAX_BYTES:
        raise ValueError(f"the contents are above the limit of {MAX_BYTES >> 20} MB")


def require_little_filler(count: int) -> None:
    """Raises if a sheet has too many empty rows and cells."""
    if count > MAX_FILLER:
        raise ValueError(
            f"its empty cells and formats are above the limit of {MAX_FILLER}: "
            "copy the values to a new workbook"
        )


def require_shallow(depth: int) -> None:
    """Raises if values lie too deep within each other."""
    if depth > MAX_DEPTH:
        raise ValueError(TOO_DEEP)
