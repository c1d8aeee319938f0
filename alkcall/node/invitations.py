"""An invitation as its holder has it: one string with the hub's address, its pin and a secret."""

from __future__ import annotations

import base64
import hashlib
import os
import secrets
from pathlib import Path
from typing import Final

from alkcall.node.config import Peer
from alkcall.transport.address import Address
from alkcall.wire.text import decode_text

PREFIX: Final = "alkinv_"
SECRET_PREFIX: Final = "alkjoin_"
_CHECK_SIZE: Final = 4  # A checksum tells a cut or mistyped invitation from a revoked one.


def mint_secret() -> str:
    return SECRET_PREFIX + secrets.token_urlsafe(32)


def write_invitation(address: Address, fingerprint: str, secret: str) -> str:
    text = f"{address}#{fingerprint} {secret}".encode()
    checked = text + hashlib.sha256(text).digest()[:_CHECK_SIZE]
    return PREFIX + base64.urlsafe_b64encode(checked).decode().rstrip("=")


def read_invitation(given: str) -> Peer:
    """Return the hub that an invitation leads to. `given` is the invitation, or a file with it.

    Raises `ValueError`, whose message never quotes the invitation.
    """
    text = given.strip()
    if not text.startswith(PREFIX):
        if not os.path.exists(path := text.removeprefix("@")):
            raise ValueError(f"--join takes an invitation, which begins with {PREFIX}, or its file")
        try:
            text = decode_text(Path(path).read_bytes()).strip()
        except OSError as exc:
            raise ValueError(f"--join: cannot read {path}: {exc.strerror}") from None
        if not text.startswith(PREFIX):
            raise ValueError(f"--join: {path} holds no invitation")
    try:
        checked = base64.urlsafe_b64decode("".join(text.removeprefix(PREFIX).split()) + "===")
        body, check = checked[:-_CHECK_SIZE], checked[-_CHECK_SIZE:]
        where, secret = body.decode().split(" ")
        address = Address.parse(where)
        if check == hashlib.sha256(body).digest()[:_CHECK_SIZE] and address.pins:
            return Peer(None, address, address.pins, token=secret, is_joined=True)
    except ValueError:
        pass
    raise ValueError("--join: the invitation is damaged; copy all of it again")
