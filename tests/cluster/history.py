"""Whether the history of one name is linearizable."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Operation:
    is_read: bool
    # No two writes have the same. None is a deletion, or a read that found nothing.
    value: str | None
    start: float
    # A change whose outcome is unknown never ends, since it may take effect at any later time.
    end: float = math.inf


def is_linearizable(history: list[Operation]) -> bool:
    """Searches the orders that respect real time, and remembers where it has been."""
    seen = {read.value: read.end for read in sorted(history, key=lambda it: -it.end) if read.is_read}
    unsure = [it for it in history if it.end == math.inf]
    # An unsure write that nobody saw may as well not have happened, and one that was seen had by then.
    operations = [it for it in history if it.end < math.inf]
    operations += [
        replace(it, end=max(it.start, seen[it.value])) for it in unsure if it.value and it.value in seen
    ]
    operations.sort(key=lambda it: it.start)
    # Unsure deletions are all alike, so they are used in order, and only to explain a read.
    deletions = sorted(it.start for it in unsure if it.value is None)

    start: tuple[int, str | None, int] = (0, None, 0)
    stack, visited = [start], {start}
    while stack:
        done, value, used = stack.pop()
        first = (~done & (done + 1)).bit_length() - 1
        if first == len(operations):
            return True
        candidates, horizon = [], math.inf
        for index in range(first, len(operations)):
            if operations[index].start > horizon:
                break
            if not done >> index & 1:
                candidates.append(index)
                horizon = min(horizon, operations[index].end)
        for index in candidates:
            next_one = operations[index]
            needs_deletion = next_one.is_read and next_one.value != value
            can_delete = next_one.value is None and used < len(deletions) and deletions[used] <= horizon
            state = (done | 1 << index, next_one.value, used + needs_deletion)
            if next_one.start <= horizon and (can_delete or not needs_deletion) and state not in visited:
                visited.add(state)
                stack.append(state)
    return False
