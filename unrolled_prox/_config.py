"""YAML configs, loaded safely and validated into dataclasses.

A schema is a dataclass whose fields are bool, int, float, str, Path, Any, a Literal, a list, tuple
or dict of these, a union, or another such dataclass. It checks ranges in `__post_init__`, by
raising ValueError. The key `version` belongs to the file format and is not a field.
"""

import dataclasses
import numbers
import os
import re
import reprlib
import types
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

import yaml

from ._atomic import replacing
from ._text import read_text, suggestion

VERSION = 1
_SHIPPED = Path(__file__).with_name("configs")
_MAX_BYTES = 1 << 20
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}

Config = TypeVar("Config")


def load_config(
    path: str | os.PathLike[str] | None, schema: type[Config], overrides: Iterable[str] = ()
) -> Config:
    """Read a YAML file (None for no file), apply `key.sub=value` overrides, and validate.

    Where there is no such file, the path may name a config that comes with the package.
    """
    text = "" if path is None else read_text(_located(Path(path)), max_bytes=_MAX_BYTES)
    try:
        settings = {} if path is None else _parse(text)
        if settings is None:
            raise ValueError("holds no settings")
        if not isinstance(settings, dict):
            raise ValueError(f"must hold 'key: value' lines, not {reprlib.repr(settings)}")
        for override in overrides:
            settings = _overridden(settings, override)
        return from_mapping(settings, schema)
    except ValueError as error:
        raise ValueError(f"{path}: {error}" if path else str(error)) from None


def save_config(path: str | os.PathLike[str], config: Any) -> None:
    """Write a config so that `load_config` gives it back."""
    text = yaml.safe_dump(to_mapping(config), sort_keys=False, allow_unicode=True)
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def from_mapping(settings: Mapping[str, Any], schema: type[Config]) -> Config:
    """Validate plain data, as YAML or JSON gives it. A missing `version` means the first."""
    fields = dict(settings)
    version = fields.pop("version", 1)
    if _convert(version, int, "version") != VERSION:
        raise ValueError(f"has version {version}, but this release reads version {VERSION}")
    return _convert(fields, schema, "")


def to_mapping(config: Any) -> dict[str, Any]:
    """Return a config as plain data, with its `version`."""
    return {"version": VERSION, **_plain(dataclasses.asdict(config))}


def _located(path: Path) -> Path:
    """A shipped config answers to its bare name, and to its path in a clone."""
    if not path.is_file():
        for shipped in _SHIPPED.rglob("*.yaml"):
            if path in (Path(shipped.stem), shipped.relative_to(_SHIPPED.parent)):
                return shipped
    return path


class _Loader(yaml.SafeLoader):
    """The safe loader, which also refuses a repeated key and reads numbers as YAML 1.2 does."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value!r} appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def resolve(self, kind: type, value: str, implicit: tuple[bool, bool]) -> str:
        # YAML 1.1 takes 1e-3 for text, 1:30 for ninety, and 2024-01-31 for a date.
        tag = super().resolve(kind, value, implicit)
        if kind is yaml.ScalarNode and implicit[0]:
            if re.fullmatch(r"[-+]?\d+", value):
                return "!decimal"
            if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
                return "tag:yaml.org,2002:float"
            if ":" in value or tag.endswith("timestamp"):
                return "tag:yaml.org,2002:str"
        return tag


# YAML 1.1 also takes 010 for eight.
_Loader.add_constructor("!decimal", lambda _, node: int(node.value))


def _parse(text: str) -> Any:
    # Text copied from a web page is indented and spaced with no-break spaces.
    text = re.sub(r"(?m)(^|(?<=:))[ \xa0]+", lambda spaces: " " * len(spaces[0]), text)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        problem = str(error.problem)
        if "'\\t'" in problem:
            problem = "YAML allows no tab here; use spaces"
        elif "constructor for the tag" in problem:
            problem = "tags that build objects are not allowed"
        raise ValueError(f"{where}{problem}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"is not YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None


def _overridden(settings: dict[str, Any], override: str) -> dict[str, Any]:
    dotted, equals, text = override.partition("=")
    if not equals or not dotted.strip():
        raise ValueError(f"the override {override!r} must look like key=value or key.sub=value")

    # Sections are copied, because YAML anchors may have made two of them one object.
    def with_value(section: Any, keys: list[str]) -> Any:
        if not keys:
            return _parse(text)
        section = section if isinstance(section, dict) else {}
        return {**section, keys[0]: with_value(section.get(keys[0]), keys[1:])}

    return with_value(settings, dotted.strip().split("."))


def _convert(value: Any, kind: Any, key: str) -> Any:
    """Return `value` as the annotation `kind`. `key` is its dotted name, for messages."""
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if kind is Any:
        return value
    if origin in (types.UnionType, typing.Union):
        return _convert_union(value, arguments, key)
    if origin is Literal:
        if any(value == choice and type(value) is type(choice) for choice in arguments):
            return value
        shown = reprlib.repr(value)
        raise ValueError(f"{key} cannot be {shown}; {suggestion(shown.strip(chr(39)), arguments)}")
    if dataclasses.is_dataclass(kind):
        return _convert_section({} if value is None else value, kind, key)
    if origin in (list, tuple):
        return origin(_convert_items(value, arguments, key, fixed=origin is tuple))
    if origin is dict:
        if not isinstance(value, dict):
            raise _mismatch(key, "a section of 'key: value' lines", value)
        names, items = arguments or (Any, Any)
        return {_convert(k, names, key): _convert(v, items, f"{key}.{k}") for k, v in value.items()}
    return _convert_scalar(value, kind, key)


def _convert_union(value: Any, kinds: tuple[Any, ...], key: str) -> Any:
    if type(value) in kinds and not isinstance(value, float):
        return value
    errors = []
    for kind in kinds:
        if kind is not types.NoneType:
            try:
                return _convert(value, kind, key)
            except ValueError as error:
                errors.append(str(error))
    raise ValueError("; or ".join(errors))


def _convert_section(value: Any, schema: Any, key: str) -> Any:
    if not isinstance(value, dict):
        raise _mismatch(key, "a section of 'key: value' lines", value)
    prefix = f"{key}." if key else ""
    fields = {field.name: field for field in dataclasses.fields(schema) if field.init}
    for name in value:
        if name not in fields:
            known = list(fields) if key else ["version", *fields]
            raise ValueError(f"unknown key {prefix + str(name)!r}; {suggestion(name, known)}")
    for name, field in fields.items():
        if name not in value and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"the key {prefix + name!r} is missing")
    kinds = typing.get_type_hints(schema)
    converted = {name: _convert(item, kinds[name], prefix + name) for name, item in value.items()}
    try:
        return schema(**converted)
    except ValueError as error:
        raise ValueError(f"{key}: {error}" if key else str(error)) from None


def _convert_items(value: Any, kinds: tuple[Any, ...], key: str, *, fixed: bool) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise _mismatch(key, "a list such as [a, b]", value)
    if not fixed or not kinds or kinds[-1] is Ellipsis:
        kinds = (kinds[0] if kinds else Any,) * len(value)
    if len(value) != len(kinds):
        raise _mismatch(key, f"a list of {len(kinds)} items", value)
    return [_convert(item, kinds[i], f"{key}[{i}]") for i, item in enumerate(value)]


def _convert_scalar(value: Any, kind: type, key: str) -> Any:
    # A dictionary from Python may hold paths, and NumPy's numbers.
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        value = int(value) if isinstance(value, numbers.Integral) else float(value)
    if kind is Path and isinstance(value, str):
        return Path(value).expanduser()
    if kind in (int, float) and isinstance(value, str):
        if re.fullmatch(r"[-+]?\d+(,\d+)+([eE][-+]?\d+)?", value):
            raise _mismatch(key, "a number with a decimal point and no comma", value)
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value.strip()):
            value = _parse(value)
    if kind is float and type(value) in (int, float) and value == value:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if kind is not float and type(value) is kind:
        return value
    raise _mismatch(key, _EXPECTED.get(kind, f"a {kind.__name__.lower()}"), value)


def _mismatch(key: str, expected: str, value: Any) -> ValueError:
    return ValueError(
        f"{key} must be {expected}, not {'empty' if value is None else reprlib.repr(value)}"
    )


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value
