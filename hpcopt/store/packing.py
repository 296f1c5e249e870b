"""Nested plain data as a JSON outline and one array of numbers, and back, bit for bit."""

import math
from typing import Any

import numpy as np

from hpcopt.arrays import Vector


def pack(tree: Any) -> tuple[Any, Vector]:
    """Dicts, lists, scalars and arrays. Integer arrays must lie within 2**53, as doubles do."""
    parts: list[Vector] = [np.zeros(0)]
    size = 0

    def outline(node: Any) -> Any:
        nonlocal size
        if isinstance(node, dict):
            return {key: outline(value) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [outline(value) for value in node]
        if isinstance(node, np.ndarray):
            parts.append(node.astype(float).ravel())
            size += node.size
            return {"$array": size - node.size, "shape": list(node.shape), "type": node.dtype.name}
        value = node.item() if isinstance(node, np.generic) else node
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": repr(value)}
        return value

    return outline(tree), np.concatenate(parts)


def unpack(outline: Any, numbers: Vector) -> Any:
    if isinstance(outline, list):
        return [unpack(value, numbers) for value in outline]
    if not isinstance(outline, dict):
        return outline
    if "$float" in outline:
        return float(outline["$float"])
    if "$array" in outline:
        start, shape = outline["$array"], outline["shape"]
        return numbers[start : start + math.prod(shape)].reshape(shape).astype(outline["type"])
    return {key: unpack(value, numbers) for key, value in outline.items()}
