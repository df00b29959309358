"""TOML files as people save and type them, checked against a pydantic model."""

import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from flowmod.errors import InputError
from flowmod.network.errors import NetworkError, did_you_mean
from flowmod.network.text import read_text

MAX_FILE_MB = 10

Model = TypeVar("Model", bound=BaseModel)

_STRING_OR_COMMENT = re.compile(r'("""[\s\S]*?"""|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*)')
_BACKSLASHED_PATH = re.compile(
    r'^(\s*[\w.]+\s*=\s*)"([^"\'\n]*\\[^"\'\n]*\.\w{1,5}|[A-Za-z]:\\[^"\'\n]*)"', re.M
)
_BARE_TIMES = re.compile(r"(?<![\w:.+-])\d{1,2}:\d\d(?:\s*-\s*\d{1,2}:\d\d)?(?![\w:])")
# As numbers, 007 is no TOML and 1.10 would lose its last digit.
_BARE_ID = re.compile(r"(\b(?:link|outlet|node|name)\s*=\s*)(\d[\w.-]*)")
_BARE_ID_LIST = re.compile(r"(\b(?:closed|nodes|parallel)\s*=\s*\[)([\d.,\s]+)(?=\])")
_NUMBER_LIST = re.compile(r"=\s*\[([-\d.,\s]+)\]")
_COMMA_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
_UNSPACED_FRACTIONS = re.compile(r"0,\d\d+(,0,\d+)*")


def read_toml(path: Path, code_page: str = "cp1252") -> dict[str, Any]:
    try:
        text = read_text(path, limit_mb=MAX_FILE_MB, code_page=code_page)
    except NetworkError as error:
        raise InputError(str(error)) from None
    try:
        data = tomllib.loads(mended := _mend(text))
    except RecursionError:
        raise InputError(f"{path}: lists or tables are nested too deeply; flatten them") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(path, text, str(error))) from None
    _refuse_decimal_commas(path, mended)
    return data


def _refuse_decimal_commas(path: Path, text: str) -> None:
    """[0,12, 0,17] is valid TOML for four numbers, and was surely meant as two."""
    code = _STRING_OR_COMMENT.sub(lambda m: ('"' if m[0][0] != "#" else "") + "\n" * m[0].count("\n"), text)
    for found in _NUMBER_LIST.finditer(code):
        written = found[1].strip().rstrip(",")
        items = re.split(r"\s*,\s+", written)
        spaced = len(items) > 1 and all(_COMMA_NUMBER.fullmatch(item) for item in items)
        if (spaced and any("," in item for item in items)) or _UNSPACED_FRACTIONS.fullmatch(written):
            line = code.count("\n", 0, found.start()) + 1
            raise InputError(
                f"{path}, line {line}: [{' '.join(written.split())[:60]}] seems to have decimal commas; "
                "write numbers with a decimal point, and a space after each comma between them"
            )


def _mend(text: str) -> str:
    """Mend the slips that have only one meaning. Lines keep their numbers."""
    text = re.sub('[\u201c\u201e]([^"\n]*?)[\u201d\u201c]', lambda m: _straighten(text, m), text)
    text = _BACKSLASHED_PATH.sub(lambda m: f"{m[1]}'{m[2]}'", text)
    parts = _STRING_OR_COMMENT.split(text)
    for i in range(0, len(parts), 2):
        code = _BARE_TIMES.sub(r'"\g<0>"', parts[i].replace("\xa0", " "))
        code = _BARE_ID_LIST.sub(lambda m: m[1] + re.sub(r"[\d.]+", r'"\g<0>"', m[2]), code)
        parts[i] = _BARE_ID.sub(r'\1"\2"', code)
    return "".join(parts)


def _straighten(text: str, quoted: re.Match[str]) -> str:
    """A word processor's quotes become plain ones, unless they stand inside a string."""
    before = text[text.rfind("\n", 0, quoted.start()) + 1 : quoted.start()]
    return quoted[0] if before.count('"') % 2 or before.count("'") % 2 else f'"{quoted[1]}"'


def _syntax_message(path: Path, text: str, reason: str) -> str:
    if re.search(r"^\s*\[JUNCTIONS\]", text, re.I | re.M):
        return f"{path}: this is an EPANET file; make its site file: flowmod init {path} --out site.toml"
    if not (place := re.search(r" \(at line (\d+), column \d+\)", reason)):
        return f"{path}: not valid TOML: {reason}; close the last quote or bracket"
    line = text.split("\n")[int(place[1]) - 1].strip()
    cure = 'write key = value, with text in "quotes"'
    if re.search(r"[=[]\s*-?\d+,\d+", line):
        cure = "write numbers with a decimal point and no separators"
    elif "twice" in reason or "overwrite" in reason:
        cure = "give each key once, and start each device with double brackets, as in [[prv]]"
    return f"{path}, line {place[1]}: {reason[: place.start()]} in: {line[:80]}; {cure}"


def validate(model: type[Model], data: Mapping[str, Any], path: Path) -> Model:
    """The model of a file's data, with paths taken from the file's folder. Lists every problem at once."""
    version = data.get("format", 1)
    if (
        "format" in model.model_fields
        and isinstance(version, int)
        and version > model.model_fields["format"].default
    ):
        raise InputError(f"{path}: format {version} is newer than this flowmod reads; upgrade flowmod")
    try:
        checked = model.model_validate(data)
    except ValidationError as error:
        problems = dict.fromkeys(_explain(model, data, problem) for problem in error.errors())
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems)) from None
    anchored: Model = _anchor(checked, path.absolute().parent)
    return anchored


def _explain(model: type[BaseModel], data: Any, problem: ErrorDetails) -> str:
    place, tables, parent = "", [model], ""
    for part in problem["loc"]:
        parent, owners = place, tables
        if isinstance(part, int):
            data = data[part] if isinstance(data, list) else None
            name = data.get("name") if isinstance(data, dict) else None
            place += f' "{name}":' if name else f" {part + 1}:" if isinstance(data, dict) else f"[{part + 1}]"
        elif isinstance(data, dict) and (part in data or problem["type"] == "missing"):
            data = data.get(part)
            place += part if not place else f" {part}" if place.endswith(":") else f".{part}"
            fields = [t.model_fields[part] for t in tables if part in t.model_fields]
            tables = [inner for field in fields for inner in tables_in(field.annotation)]
    place, parent = place.rstrip(":"), parent.rstrip(":")
    if problem["type"] == "extra_forbidden":
        key = str(problem["loc"][-1])
        known = [name for table in owners for name in table.model_fields]
        return f'{parent + ": " if parent else ""}unknown key "{key}"{_hint(model, key, known)}'
    if problem["type"] == "missing":
        required = [key for t in tables for key, field in t.model_fields.items() if field.is_required()]
        return f"{place} is missing; add " + (f"[{place}] with {', '.join(required)}" if required else "it")
    if problem["type"] == "value_error":
        return (f"{place}: " if place else "") + problem["msg"].removeprefix("Value error, ")
    if problem["type"] in ("is_instance_of", "list_type", "sequence_str", "tuple_type"):
        cure = f"start each entry with [[{place}]]" if tables else "write a list in [square brackets]"
        return f"{place}: {cure}"
    if problem["type"] == "model_type":
        return f"{place}: must be a table; write [{place}] once, with its keys below"
    wrong = repr(problem["input"])[:60]
    hint = ""
    if problem["type"] == "literal_error":
        hint = did_you_mean(str(problem["input"]), re.findall(r"'([^']*)'", problem["msg"]))
    return f"{place}: {problem['msg'].replace('Input should', 'must')}, not {wrong}{hint}"


def _hint(model: type[BaseModel], key: str, known: list[str]) -> str:
    for section, field in model.model_fields.items():
        if any(key in table.model_fields for table in tables_in(field.annotation)):
            return did_you_mean(key, known) or f"; it belongs under [{section}]"
    return did_you_mean(key, known) or f"; the keys here are {', '.join(known)}"


def tables_in(annotation: object) -> Iterator[type[BaseModel]]:
    """The models that a field's type holds."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from tables_in(argument)


def _anchor(value: Any, folder: Path) -> Any:
    """A copy in which every path is absolute."""
    if isinstance(value, BaseModel):
        return value.model_copy(
            update={k: _anchor(getattr(value, k), folder) for k in value.model_fields_set}
        )
    if isinstance(value, list | tuple):
        return type(value)(_anchor(item, folder) for item in value)
    if isinstance(value, Path):
        return _locate(str(value), folder)
    return value


def _locate(written: str, folder: Path) -> Path:
    """Follow a path that may have been written on Windows, where case does not count."""
    foreign = PureWindowsPath(written)
    if os.name != "nt" and foreign.drive and (folder / foreign.name).exists():
        return folder / foreign.name
    found = folder
    for part in Path(written.replace("\\", "/")).expanduser().parts:
        alike = (
            [] if os.path.exists(found / part) else [p for p in _listing(found) if p.lower() == part.lower()]
        )
        found /= alike[0] if len(alike) == 1 else part
    return found


def _listing(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def write_toml(data: Mapping[str, Any], path: Path, home: Path) -> None:
    import tomli_w  # not part of a controller-only install

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return relative_path(value, home) if isinstance(value, Path) else value

    path.write_text(tomli_w.dumps(plain(data)), encoding="utf-8")


def relative_path(path: Path, home: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), home.resolve())).as_posix()
    except ValueError:  # another drive
        return path.resolve().as_posix()
