"""What a reader of a run must know before trusting its figures."""

from collections.abc import Iterator

import numpy as np

from hpcopt.runs.findings import Findings
from hpcopt.runs.view import RunView
from hpcopt.simulators.deck.self_check import not_the_deck
from hpcopt.simulators.quantities import split_extreme
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import Definition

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


def alike_realizations(definition: Definition, point: Assessment | None) -> Iterator[str]:
    groups: dict[bytes, list[int]] = {}
    for number, rates in point.rates.items() if point else ():
        groups.setdefault(b"".join(rates[name].tobytes() for name in sorted(rates)), []).append(
            number
        )
    for numbers in [each for each in groups.values() if len(each) > 1][:_MOST_NAMED]:
        names = ", ".join(map(definition.realizations.describe, numbers[:6]))
        which = "All the realizations" if len(groups) == 1 else f"Realizations {names}"
        yield (
            f"{which} give the same results, so they count one model several times. See that each"
            " one's own files are those that the model reads."
        )


def _of_the_deck(findings: Findings) -> Iterator[str]:
    if findings.differences:
        yield not_the_deck(findings.differences)
    if findings.why_not_compared:
        yield f"The study was not compared with the untouched deck, as {findings.why_not_compared}."


def cautions(view: RunView) -> list[str]:
    """Whole sentences, the gravest first. `status`, the live page and the report lead with them."""
    return [
        *view.damage,
        *_of_the_deck(view.findings),
        *_wild(view),
        *(
            alike_realizations(view.definition, view.initial)
            if len(view.definition.realizations.numbers) > 1
            else ()
        ),
    ]
