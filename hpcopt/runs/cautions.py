"""What a reader of a run must know before trusting its figures."""

from hpcopt.runs.view import RunView


def cautions(view: RunView) -> list[str]:
    """Whole sentences, the gravest first. `status`, the live page and the report lead with them."""
    return [*view.damage]
