"""Read a model or a session's settings from a JSON or YAML file."""

import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

import yaml

from nestrack.files.base import Remarks, quote
from nestrack.files.table_files import with_table_files
from nestrack.files.text import UNDECODED, Text

_LARGEST = 16 << 20
_FENCE = re.compile(r"^[ \t]*```.*$", re.M)
_STRING = r'("(?:[^"\\\n]|\\.)*")'
_JSON_COMMENT = re.compile(rf"{_STRING}|//[^\n]*|/\*.*?\*/", re.S)
_TRAILING_COMMA = re.compile(rf"{_STRING}|,(?=\s*[}}\]])")


class _Loader(yaml.SafeLoader):
    """YAML with the scalars of version 1.2: 1e-3 is a number, and `on` and `no` are names."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise _problem(f"{quote(key.value)} is given twice", key)
                seen.add(key.value)
            is_bare = isinstance(value, yaml.ScalarNode) and not value.style
            if node.flow_style and is_bare and value.value.count("(") > value.value.count(")"):
                raise _problem("inside { }, an equation with a comma needs quotes", value)
        return super().construct_mapping(node, deep)

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, KeyError, AttributeError):  # Such as `!!int x`.
            raise _problem(f"this is not a valid {node.tag.rpartition(':')[2]}", node) from None


class _Repeated(ValueError):
    """A key that one JSON object has twice."""


def _problem_at(cause: str, line: int) -> yaml.YAMLError:
    return yaml.MarkedYAMLError(problem=cause, problem_mark=yaml.Mark("", 0, line, 0, None, 0))


def _problem(cause: str, node: yaml.Node) -> yaml.YAMLError:
    return yaml.MarkedYAMLError(problem=cause, problem_mark=node.start_mark)


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(?:0|[1-9][0-9_]*)",
    "float": r"[-+]?(?:\.[0-9]+|[0-9]+\.?[0-9]*)(?:[eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(
        f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None
    )


def read_document(
    stream: IO[bytes],
    *,
    name: str | None = None,
    notify: Callable[[str], None] | None = None,
    folder: Path | None = None,
) -> dict[str, Any]:
    """Return the object in a JSON or YAML stream, or raise FileError.

    Given the `folder` that their paths start from, the files that tables name are read too.
    """
    remarks = Remarks(name, notify)
    source = Text(stream, None, remarks)
    while source.extend_head():
        if len(source.head) > _LARGEST:
            raise remarks.error("the file is too large to be a model or settings")
    text = source.head
    if UNDECODED.search(text):
        remarks.say("the file is not UTF-8; reading it as Windows-1252")
        text = UNDECODED.sub(lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text)
    text = _FENCE.sub("", text).replace("\xa0", " ")
    try:
        document = _parse(text)
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON at column {error.colno}: {error.msg.removesuffix(' at')}"
        raise remarks.error(cause + _hint(text, error.lineno), error.lineno) from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise remarks.error(f"{error.problem}{_hint(text, line)}", line) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise remarks.error(str(error).splitlines()[0], line) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise remarks.error(str(error).splitlines()[0]) from None
    if not isinstance(document, dict):
        empty = document is None
        raise remarks.error("the file is empty" if empty else "this is not a JSON or YAML object")
    return document if folder is None else with_table_files(document, folder)


def _parse(text: str) -> object:
    plain = _JSON_COMMENT.sub(lambda match: match[1] or "\n" * match[0].count("\n"), text)
    if not plain.lstrip().startswith("{"):
        return yaml.load(text, _Loader)
    plain = _TRAILING_COMMA.sub(lambda match: match[1] or " ", plain)
    try:
        return json.loads(plain, strict=False, object_pairs_hook=_without_repeats)
    except _Repeated as error:
        raise _problem_at(str(error), _line_of_repeat(plain)) from None
    except json.JSONDecodeError as error:
        if re.match(r'\s*\{\s*["“]', plain):
            raise error
        return yaml.load(text, _Loader)  # Unquoted or single-quoted keys.


def _without_repeats(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise _Repeated(f"{quote(key)} is given twice")
        result[key] = value
    return result


def _line_of_repeat(text: str) -> int:
    """Return the line, from 0, of the repeated key in the first object to close with one."""
    objects: list[tuple[set[str], list[int]]] = []
    for match in re.finditer(r'("(?:[^"\\]|\\.)*")(\s*:)?|[{}]', text):
        if match[0] == "{":
            objects.append((set(), []))
        elif match[0] == "}" and (repeats := objects.pop()[1]):
            return text.count("\n", 0, repeats[0])
        elif match[2]:
            (seen, repeats), key = objects[-1], json.loads(match[1], strict=False)
            repeats += [match.start()] * (key in seen)
            seen.add(key)
    return 0


def _hint(text: str, line: int) -> str:
    written = "".join(text.split("\n")[line - 1 : line])
    if re.search("[“”]", written):
        return '; use straight quotes (")'
    if re.search(r"[{\[].*(?<![\"'\w])\w+\[", written):
        return '; inside { } or [ ], anything with an index needs quotes: "x[k]"'
    return (
        "; indent with spaces, not tabs"
        if re.match(" *\t", written) and text.lstrip()[0] != "{"
        else ""
    )
