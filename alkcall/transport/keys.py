"""Ed25519 keys, their files and their fingerprints."""

from __future__ import annotations

import datetime
import hashlib
import os
import tempfile
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from alkcall.wire.text import decode_text


class Key:
    """A node's or client's private key, read from a PKCS #8 PEM file or an OpenSSH one."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        """Raises `OSError`, or `ValueError` if the file holds no such key."""
        self.path = Path(path)
        pem = b""
        try:
            pem = decode_text(self.path.read_bytes()).encode()
            private: object
            if b"BEGIN OPENSSH PRIVATE KEY" in pem:
                private = serialization.load_ssh_private_key(pem, password=None)
            else:
                private = serialization.load_pem_private_key(pem, password=None)
        except TypeError:
            raise ValueError(f"{path} has a passphrase, which a daemon cannot ask for") from None
        except (ValueError, UnsupportedAlgorithm):
            if pem.startswith(b"ssh-"):
                raise ValueError(f"{path} is a public key; name the file without .pub") from None
            raise ValueError(f"{path} is not a PEM private key; `alkcall key` makes one") from None
        if not isinstance(private, Ed25519PrivateKey):
            raise ValueError(f"{path} is not an Ed25519 key; `alkcall key` makes one")
        self.private = private
        self.fingerprint = _key_fingerprint(private.public_key())

    def __repr__(self) -> str:
        return f"<Key {self.fingerprint}>"

    def certificate(self) -> x509.Certificate:
        """Wrap the key in a certificate, which TLS requires. Only the key is ever checked."""
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "alkcall")])
        builder = x509.CertificateBuilder(
            issuer_name=name,
            subject_name=name,
            public_key=self.private.public_key(),
            serial_number=1,
            not_valid_before=datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC),
            not_valid_after=datetime.datetime(9999, 12, 31, tzinfo=datetime.UTC),
        )
        return builder.sign(self.private, None)


def create_key(path: Path) -> bool:
    """Write a new key file, whole or not at all. Returns False, and does nothing, if it exists."""
    if os.path.lexists(path):
        return False
    pem = Ed25519PrivateKey.generate().private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.") as draft:  # Mode 600
        draft.write(pem)
        draft.flush()
        os.fsync(draft.fileno())
        try:
            os.link(draft.name, path)  # Unlike a rename, this never replaces a file.
        except FileExistsError:
            return False
    return True


def certificate_fingerprints(der: bytes) -> tuple[str, ...]:
    """The fingerprints that pin a certificate. The first is its identity."""
    digest = f"SHA256:{hashlib.sha256(der).hexdigest()}"
    try:
        public = x509.load_der_x509_certificate(der).public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return (digest,)
    return (_key_fingerprint(public), digest) if isinstance(public, Ed25519PublicKey) else (digest,)


def _key_fingerprint(public: Ed25519PublicKey) -> str:
    return f"ed25519:{public.public_bytes_raw().hex()}"
