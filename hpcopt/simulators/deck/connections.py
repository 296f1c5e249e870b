"""Which of a well's connections are open. A well shuts with its last one, and stays shut."""

from hpcopt.simulators.deck.records import Record, item, number, word

_MOST_LAYERS = 10_000


def _index(record: Record, position: int) -> int:
    """0 where the item is defaulted."""
    return max(int(number(item(record, position)) or 0), 0)


class Connections:
    """Where the deck leaves it in doubt, a connection counts as open."""

    def __init__(self) -> None:
        self._open: dict[tuple[int, int, int], bool] = {}

    @property
    def cells(self) -> list[tuple[int, int, int]]:
        return list(self._open)

    @property
    def are_shut(self) -> bool:
        return bool(self._open) and not any(self._open.values())

    def define(self, record: Record, head: tuple[int, int]) -> None:
        """Apply a record of COMPDAT."""
        i, j, first, last = (_index(record, position) for position in (1, 2, 3, 4))
        for k in range(first, min(last, first + _MOST_LAYERS) + 1):
            self._open[i or head[0], j or head[1], k] = word(record, 5, "OPEN") != "SHUT"

    def switch(self, record: Record) -> None:
        """Apply a record of WELOPEN that names connections."""
        opens, wanted = word(record, 1, "OPEN") != "SHUT", [_index(record, n) for n in (2, 3, 4)]
        if not opens and (_index(record, 5) or _index(record, 6)):  # by numbers of completions
            return
        for cell in self._open:
            if all(index in (0, own) for index, own in zip(wanted, cell, strict=True)):
                self._open[cell] = opens
