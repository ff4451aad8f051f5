"""What asyncio lacks."""

import asyncio
import random
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager


@asynccontextmanager
async def background(*coroutines: Coroutine[None, None, None]) -> AsyncIterator[None]:
    """Run them for the length of the block. If one fails, so does the block, with that error."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(coroutine) for coroutine in coroutines]
            yield
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as errors:
        first = errors.exceptions[0]
    else:
        return
    raise first  # out here, or the group and its member would be each other's context


class Watermark:
    """A number that only rises, and can be waited for."""

    def __init__(self) -> None:
        self.value, self._risen = 0, asyncio.Event()

    def rise(self, value: int) -> None:
        if value > self.value:
            self.value = value
            self._risen.set()

    async def reach(self, value: int) -> None:
        while self.value < value:
            self._risen.clear()
            await self._risen.wait()


def backoff(failures: int) -> float:
    """Seconds before the next try, doubling from 0.1 to 10, with jitter so that clients do not come back in step."""
    return float(min(0.1 * 2 ** min(failures, 10), 10) * random.uniform(0.5, 1))
