"""The interface to one file of a bag, for every storage format."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

_BLOCK = 1 << 20
_SECTOR = 512


class Storage:
    """One file of a bag. This base class represents a file with no messages."""

    def __init__(self) -> None:
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()

    def messages(self, topic: str) -> Iterator[tuple[int, bytes]]:
        """Yields each message's time of recording and bytes. Several iterators may run at once."""
        return iter(())


def written_size(path: Path) -> int:
    """Returns the file's size without the trailing zeros that a power failure can leave."""
    end = size = path.stat().st_size
    with path.open("rb") as file:
        while end:
            start = max(0, end - _BLOCK)
            file.seek(start)
            if kept := len(file.read(end - start).rstrip(b"\0")):
                # A message may end in zeros of its own, but hardly in a sector of them.
                return size if size - (start + kept) < _SECTOR else start + kept
            end = start
    return 0
