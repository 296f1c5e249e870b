"""What a reader of a run must know before trusting its figures."""

from collections.abc import Iterator

import numpy as np

from hpcopt.runs.view import RunView
from hpcopt.simulators.quantities import split_extreme

_MOST_NAMED = 3


def _wild(view: RunView) -> Iterator[str]:
    numbers = np.asarray(view.store.state["search"].get("set_aside", ()), dtype=int).tolist()
    usual = next(iter(view.initial.rates.values())) if numbers and view.initial else {}
    for number in numbers[:_MOST_NAMED]:
        rates = {n: v for n, v in (view.rates(number) or {}).items() if not split_extreme(n)[0]}
        if not rates:  # lost to damage
            continue
        # Of a well's value and the field's sum of it, the well's says more.
        name = max(
            rates,
            key=lambda n: (
                np.abs(rates[n]).max() / (1 + np.abs(usual.get(n, 0.0)).max()) * (1 + (":" in n))
            ),
        )
        step = int(np.abs(rates[name]).argmax())
        yield (
            f"Simulation {number} is set aside as wild: {name} is {rates[name][step]:g} in step"
            f" {step + 1}, far beyond every earlier result. The simulator may have diverged."
        )
    if len(numbers) > _MOST_NAMED:
        yield f"{len(numbers) - _MOST_NAMED} more simulations are set aside as wild."


def cautions(view: RunView) -> list[str]:
    """Whole sentences, the gravest first. `status`, the live page and the report lead with them."""
    return [*view.damage, *_wild(view)]
