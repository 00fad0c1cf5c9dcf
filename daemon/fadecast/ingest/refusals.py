"""The error that refuses a message, and the limits that bound the time and memory that one message can take."""

MAX_PAYLOAD_BYTES = 8 * 2**20
MAX_NESTING = 32  # of JSON objects and lists; no logger comes near it, and deeper ones could exhaust the stack
MAX_PARTS = 1_000_000  # objects and lists, or samples; 8 MiB holds about half as many real ones
MAX_LINES = 250_000  # of line protocol, which takes longer to read than JSON
MAX_CELLS = 50_000


class RefusedError(Exception):
    """Says why a message or a sample is not stored. `reason` is one of a few words, by which refusals are counted."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail


def too_large(what: str) -> RefusedError:
    """Make the refusal for a payload that is past a limit. `what` is the limit with its unit."""
    return RefusedError("too_large", f"the payload has over {what}; send smaller batches")
