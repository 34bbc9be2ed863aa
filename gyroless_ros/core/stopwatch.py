"""CPU time by stage."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import process_time
from typing import TypeVar, cast

Step = TypeVar("Step", bound=Callable[..., object])


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = process_time()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + process_time() - start

    def wrap(self, stage: str, step: Step) -> Step:
        """Return a wrapper of `step` that adds the CPU time of every call to `stage`."""

        def timed(*arguments: object) -> object:
            start = process_time()
            result = step(*arguments)
            self.seconds[stage] = self.seconds.get(stage, 0.0) + process_time() - start
            return result

        return cast(Step, timed)
