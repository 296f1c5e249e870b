"""Lengths of time as batch systems write them: "1-04:00:00"."""

import re


def parse_time(text: str) -> float | None:
    """Seconds in M, M:S, H:M:S, D-H, D-H:M or D-H:M:S; None for anything else."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if match is None:
        return None
    parts = [int(part) for part in match[2].split(":")]
    sizes = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return int(match[1] or 0) * 86400 + sum(p * s for p, s in zip(parts, sizes, strict=False))


def format_time(seconds: float) -> str:
    days, rest = divmod(round(seconds), 86400)
    clock = f"{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02}"
    return f"{days}-{clock}" if days else clock
