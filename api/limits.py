"""Size limits, well above real use, so that a slip fails at once and not by exhausting memory."""

from optihold.errors import LimitError

MAX_STATES = 256
MAX_INPUTS = 128
MAX_STEPS = 100_000
MAX_HORIZON = 10_000_000
MAX_HORIZON_BYTES = 2**32
MAX_DELAY_PERIODS = 1_000_000
MAX_EXPRESSION_DEPTH = 200
MAX_OPERATIONS = 1_000_000
MAX_BASIS_SIZE = 20_000
MAX_FILE_BYTES = 256 * 2**20
MAX_WORKSPACE_BYTES = 2**30


def check_limit(what: str, size: int, limit: int, remedy: str) -> None:
    """Refuse a `size` above `limit`."""
    if size > limit:
        raise LimitError(f"{what} is {size:,}, past the limit of {limit:,}. {remedy}")
