"""How long to wait before trying a connection again."""

import random


def backoff(failures: int) -> float:
    """Seconds, doubling from 0.1 to 10, with jitter so that clients do not come back in step."""
    return float(min(0.1 * 2 ** min(failures, 10), 10) * random.uniform(0.5, 1))
