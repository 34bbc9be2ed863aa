"""The tally of what was wrong with the input."""

import logging
from collections import Counter

from gyroless_ros.core.values import Diagnosis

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

    def report_diagnosis(self, diagnosis: Diagnosis) -> None:
        """Report a diagnosis. An error is logged again if its message has changed."""
        kind, message = diagnosis.kind, diagnosis.message
        if self.log and diagnosis.is_error and self.messages.get(kind, message) != message:
            logger.warning(message)
        self.report(kind, message)
