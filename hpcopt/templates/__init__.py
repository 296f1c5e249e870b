"""What `hpcopt init` writes."""

import importlib
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from hpcopt.errors import InputError, suggestion

TEMPLATES = ("co2-eor", "co2-storage", "storage-plan", "proxy", "compositional")
MAX_REFINE = 10


def _write(
    stage: Path,
    folder: Path,
    template: str | None,
    deck: Path | None,
    refine: int,
    simulate: bool | None,
    others: Sequence[Path],
) -> None:
    if deck is not None:
        if template is not None or refine != 1:
            raise InputError(
                "--deck takes your own model, so it goes without --template or --refine."
            )
        importlib.import_module("hpcopt.templates.from_deck").write(
            stage, deck.absolute(), folder, simulate, others
        )
        return
    if simulate is not None:
        raise InputError("--simulate and --no-simulate go with --deck.")
    name = (template or TEMPLATES[0]).lower()
    if name not in TEMPLATES:
        hint = suggestion(name, TEMPLATES)
        raise InputError(f'No template "{template}".{hint} They are {", ".join(TEMPLATES)}.')
    if name == "proxy" and refine != 1:
        raise InputError("--refine: the proxy has one grid.")
    if not 1 <= refine <= MAX_REFINE:
        raise InputError(f"--refine: should be from 1 to {MAX_REFINE}; found {refine}.")
    module = importlib.import_module(f"hpcopt.templates.{name.replace('-', '_')}")
    module.write(stage, **({"refine": refine} if refine != 1 else {}))


def write_study(
    folder: Path,
    template: str | None,
    deck: Path | None,
    refine: int = 1,
    simulate: bool | None = None,
    others: Sequence[Path] = (),
) -> Path:
    """Write study.toml and its model into `folder`, over nothing that is there."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder.")
    if (folder / "study.toml").exists():
        raise InputError(f"{folder} already has study.toml. Choose another folder.")
    with tempfile.TemporaryDirectory(prefix="hpcopt-init-") as stage:
        _write(Path(stage), folder, template, deck, refine, simulate, others)
        written = sorted(Path(stage).iterdir())
        if taken := [path.name for path in written if (folder / path.name).exists()]:
            raise InputError(f"{folder} already has {', '.join(taken)}. Choose another folder.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for path in written:
                shutil.move(path, folder)
        except OSError as error:
            raise InputError(f"Cannot write in {folder}: {error.strerror or error}.") from None
    return folder / "study.toml"
