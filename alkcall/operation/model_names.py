"""How a model's id becomes the name of its operation, and what its input adds to a request."""

from __future__ import annotations

import hashlib
import re
from typing import Final
from urllib.parse import quote

from alkcall.operation.spec import MAX_NAME_LENGTH, OperationSpec

NAMESPACE: Final = "models/"
# A member of the input that names the route. An operation that takes it speaks OpenAI's API.
ROUTE_MEMBER: Final = "openai_route"
CHAT, COMPLETIONS, EMBEDDINGS = "chat/completions", "completions", "embeddings"


def name_of(model: str) -> str:
    """Return the name of the operation that serves a model.

    Only `%` and what a name may not hold are escaped. A name that would be too long is cut, and
    ends with a digest.
    """
    text = "".join(
        c if c.isprintable() and c != "%" else quote(c, errors="surrogatepass") for c in model
    )
    name = NAMESPACE + (re.sub(r"^/|/$|/(?=/)", "%2F", text) or "%")
    if len(name) <= MAX_NAME_LENGTH:
        return name
    digest = hashlib.sha256(name.encode()).hexdigest()[:16]
    return f"{name[: MAX_NAME_LENGTH - 18]}%-{digest}"


def members_of(spec: OperationSpec) -> dict[str, object]:
    schema = spec.input_schema
    if isinstance(schema, dict) and isinstance(target := schema.get("$ref"), str):
        schema = schema.get("$defs", {}).get(target.rpartition("/")[2])
    members = schema.get("properties") if isinstance(schema, dict) else None
    return members if isinstance(members, dict) else {}


def id_of(spec: OperationSpec) -> str:
    """Return the id of the model that an operation serves."""
    members = members_of(spec)
    member = members.get("model") if ROUTE_MEMBER in members else None
    model = member.get("default") if isinstance(member, dict) else None
    is_right = isinstance(model, str) and name_of(model) == spec.name
    return str(model) if is_right else spec.name.removeprefix(NAMESPACE)
