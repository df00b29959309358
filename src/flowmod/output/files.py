"""Writing result files, so that a failed command leaves the earlier result whole."""

import csv
import json
import math
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from flowmod.errors import InputError
from flowmod.output.result_folder import check_room, move_in

_FIRST_FILES = {
    "plan": ("setpoints.csv", "summary.json"),
    "schedule": ("schedule.csv", "plan.inp", "summary.json"),
}


@contextmanager
def staged(out: Path, result: str = "plan", *, supersedes: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose content moves into `out` if all goes well.

    It replaces the earlier result of that name there, and those that it supersedes. All other files stay, and
    one that is in the way is an InputError.
    """
    made = [folder for folder in (out, *out.parents) if not folder.exists()]
    try:
        check_room(out, result, _FIRST_FILES.get(result, ()))  # before the work, and again after it
        out.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".flowmod-", dir=out))
    except OSError as error:
        raise InputError(f"{out}: cannot write there: {error.strerror}; choose another folder") from None
    try:
        (scratch / "new").mkdir()
        yield scratch / "new"
        with _uninterrupted():
            move_in(scratch / "new", out, result, supersedes, scratch / "old")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for folder in made:
            with suppress(OSError):  # it is not empty
                folder.rmdir()


@contextmanager
def staged_file(path: Path, is_ours: Callable[[Path], bool] = lambda path: False) -> Iterator[Path]:
    """Yield a scratch path, which becomes `path` if all goes well.

    An existing file is replaced only if `is_ours` says that flowmod wrote it.
    """

    def check() -> None:
        if os.path.lexists(path) and not (path.is_file() and is_ours(path)):
            raise InputError(f"{path}: exists already; choose another name, or remove it")

    check()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".flowmod-", dir=path.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}; choose another folder") from None
    with scratch as folder:
        yield (draft := Path(folder, path.name))
        check()
        os.replace(draft, path)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def plain_json(value: object) -> object:
    """A value in JSON's own types: arrays become lists, paths text, and NaN or infinity null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, value: object) -> None:
    path.write_text(json.dumps(plain_json(value), indent=2) + "\n", encoding="utf-8")


def as_text(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[=+\-@\t\r](?![\d.]+$)", cell) else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [as_text(cell) for cell in row] for row in (header, *rows)
        )
