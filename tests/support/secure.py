"""Keys, certificates, and one guarded node that listens on every transport."""

import contextlib
import datetime
import ipaddress
import tempfile

import attrs
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from alkcall.node.identities import token_digest
from alkcall.transport.keys import Key, create_key
from tests.support.brokers import broker, needs_nats
from tests.support.nodes import configured

SCHEMES = ["tcp", "unix", "tls", "ws", "wss", pytest.param("nats", marks=needs_nats)]
WITH_KEYS = ("tls", "wss", "nats")


def make_key(folder, name):
    create_key(folder / f"{name}.key")
    return Key(folder / f"{name}.key")


def token_table(name, more=""):
    """The token is `<name>-secret`."""
    return f'[[tokens]]\nname = "{name}"\nsha256 = "{token_digest(f"{name}-secret")}"\n{more}\n'


@attrs.frozen
class Listening:
    node: object
    address: str
    key: Key


@contextlib.asynccontextmanager
async def listening_on(scheme, folder, *registries, top="", tables=""):
    key = make_key(folder, "node")
    with contextlib.ExitStack() as stack:
        listen = f"{scheme}://127.0.0.1:0"
        if scheme == "unix":  # A socket's path has about 100 bytes at most.
            listen = f"unix://{stack.enter_context(tempfile.TemporaryDirectory())}/s"
        elif scheme == "nats":  # With a small payload limit, which frames must not notice
            listen = (
                f"nats://{stack.enter_context(broker(folder, 'max_payload: 20000')).address}/node"
            )
            top = top or "allow_anonymous = true"
        text = f'key = "node.key"\nlisten = ["{listen}"]\n{top}\n{tables}'
        async with configured(folder, text, *registries) as node:
            pin = f"#{key.fingerprint}" if scheme in WITH_KEYS else ""
            yield Listening(node, node.addresses[0] + pin, key)


def make_certificates(folder, host="127.0.0.1"):
    """Writes ca.pem, cert.pem and cert.key."""
    now = datetime.datetime.now(datetime.UTC)

    def issue(name, key, signer, extensions):
        builder = x509.CertificateBuilder(
            x509.Name.from_rfc4514_string("CN=test CA"),
            x509.Name.from_rfc4514_string(f"CN={name}"),
            key.public_key(),
            x509.random_serial_number(),
            now - datetime.timedelta(days=1),
            now + datetime.timedelta(days=1),
        )
        extensions += [
            (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
            (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False),
        ]
        for extension, critical in extensions:
            builder = builder.add_extension(extension, critical)
        return builder.sign(signer, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    ca, leaf = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    signs = x509.KeyUsage(*[False] * 5, True, True, False, False)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))])
    authority = [(x509.BasicConstraints(True, None), True), (signs, True)]
    (folder / "ca.pem").write_bytes(issue("test CA", ca, ca, authority))
    (folder / "cert.pem").write_bytes(issue("server", leaf, ca, [(names, False)]))
    (folder / "cert.key").write_bytes(
        leaf.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
    )


CERTIFICATE = '[tls]\ncertificate = "cert.pem"\nprivate_key = "cert.key"\n'
