"""Reading a model's text for clients, so that all of them take the YAML that files may hold."""

import io
import re
from typing import Any

import yaml
from fastapi import Request, Response

from nestrack_server.common.errors import Refusal, TooLarge
from nestrack_server.common.options import MIB
from nestrack_server.common.wire import dumps
from nestrack_server.routes.common import large_response, read_file, service_of
from nestrack_server.routes.notes import new_router

router = new_router("models")

_LARGEST = MIB  # PyYAML takes seconds over this much.
_MOST_NODES = 1_000_000
_ANCHOR = re.compile(r"(?<!\w)&[\w-]")
_TEXT = {"application/yaml": {"schema": {"type": "string"}, "example": "initial: {x: 0}"}}


@router.post(
    "/v1/models/parse",
    response_model=dict[str, Any],
    openapi_extra={"requestBody": {"required": True, "content": _TEXT}},
)
async def parse(request: Request) -> Response:
    """Return the object in a YAML or JSON text. It isn't checked as a model."""
    file, size = await read_file(request)
    with file:
        if size > _LARGEST:
            raise TooLarge("the text is over the limit of 1 MiB; send so large a model as JSON")
        file.seek(0)
        data = file.read()
    body = await service_of(request).pools.chores.run(lambda: _as_json(data))
    return await large_response(request, body)


def _as_json(data: bytes) -> bytes:
    from nestrack.files import read_document
    from nestrack.files.base import Remarks
    from nestrack.files.text import Text

    text = "".join(Text(io.BytesIO(data), None, Remarks(None, None)).chunks())
    if _ANCHOR.search(text):
        _check_aliases(text)
    document = read_document(io.BytesIO(data))
    try:
        return dumps(document)
    except TypeError:
        raise Refusal("the text holds what JSON can't; put names in quotes") from None


def _check_aliases(text: str) -> None:
    """Refuse aliases of aliases that would expand a few lines into gigabytes."""
    sizes: dict[int, int] = {}

    def size(node: yaml.Node) -> int:
        if id(node) not in sizes:
            if isinstance(node, yaml.ScalarNode):
                sizes[id(node)] = 1 + len(node.value) // 16
            else:
                is_mapping = isinstance(node, yaml.MappingNode)
                parts = [x for pair in node.value for x in pair] if is_mapping else node.value
                sizes[id(node)] = 1 + sum(map(size, parts))
        return sizes[id(node)]

    try:
        root = yaml.compose(text.replace("\xa0", " "), yaml.SafeLoader)
        is_too_large = root is not None and size(root) > _MOST_NODES
    except RecursionError:
        is_too_large = True
    except yaml.YAMLError as error:
        raise Refusal(" ".join(ascii(str(error))[1:300].split("\\n")[:2])) from None
    if is_too_large:
        raise TooLarge("the text's aliases expand to too much")
