"""The tally of what was wrong with the input."""

import logging
from collections import Counter

logger = logging.getLogger(__name__)


class Problems:
    """Counts each kind of problem, keeps its latest message, and logs only its first."""

    def __init__(self, log: bool = True) -> None:
        self.counts: Counter[str] = Counter()
        self.messages: dict[str, str] = {}
        self.log = log

    def report(self, kind: str, message: str, count: int = 1) -> None:
        if self.log and kind not in self.counts:
            logger.warning(message)
        self.counts[kind] += count
        self.messages[kind] = message
