import codecs
import hashlib
import logging
from pathlib import Path

import pytest

from alkcall import ConfigError, Identity
from alkcall.adapters.models.settings import ModelServer
from alkcall.node.config_file import load_config
from alkcall.node.logs import FloodFilter, JsonFormatter, TextFormatter
from alkcall.transport.keys import Key

PIN = "ed25519:" + "ab" * 32
VERSION_1 = Path(__file__).parent / "formats" / "1"


def load(tmp_path, text, **flags):
    (tmp_path / "node.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    return load_config(tmp_path / "node.toml", **flags)


def test_a_version_1_configuration_and_key_open_whole():
    config = load_config(VERSION_1 / "node.toml")
    assert config.name == "hub"
    assert list(map(str, config.listen)) == ["127.0.0.1:7470", "tls://0.0.0.0:7471"]
    assert Key(config.key).fingerprint == (VERSION_1 / "fingerprint").read_text().strip()
    assert (config.limits.heartbeat, config.limits.grace) == (5, 2.5)
    assert config.origin_rules.origins == {"https://app.example"}
    (peer,), (token,) = config.peers, config.tokens
    assert peer.identity == Identity("gpu-1", ["jobs"], {"job": ["stop"]})
    assert (str(peer.address), peer.address.pins) == ("tls://gpu-1.example:7471", (PIN,))
    assert (peer.rules.patterns, peer.rules.export, peer.rules.export_scopes) == (
        ("llm/*",),
        True,
        ("chat",),
    )
    assert (token.identity.scopes, token.expires.isoformat()) == (
        ("chat",),
        "2040-01-01T00:00:00+00:00",
    )


def test_version_1_models_issuers_and_invitations_open_whole():
    config = load_config(VERSION_1 / "hub.toml")
    secret = (VERSION_1 / "test-only.secret").read_text().strip()
    (model,), (invitation,), (by_url, by_key, by_secret) = (
        config.models,
        config.invitations,
        config.issuers,
    )
    assert model == ModelServer(
        "http://127.0.0.1:8080/v1", True, ("chat",), secret, 2, 16, True, 30
    )
    assert [type(dialect).__name__ for dialect in config.dialects] == ["OpenAi"]
    assert (by_url.issuer, by_url.audience) == ("https://login.example", "my-api")
    assert (by_url.jwks_url, by_url.algorithms) == ("https://login.example/keys", ("RS256",))
    assert (by_url.identity_claim, by_url.scopes_claim) == ("email", "realm_access.roles")
    assert (by_url.allowance.call_rate, by_url.allowance.calls_in_flight) == (2.5, 4)
    assert by_url.scopes == ("chat",)
    assert (by_key.keys, by_secret.secret) == ((VERSION_1 / "issuer.pub").read_bytes(), secret)
    assert (invitation.name, str(invitation.listen)) == ("workers-1", "tls://0.0.0.0:7471")
    assert (invitation.rules.patterns, invitation.rules.export_scopes) == (("llm/*",), ("chat",))
    assert invitation.expires.year == 2040

    (hub,) = load_config(None, join=[str(VERSION_1 / "test-only.invitation")]).peers
    assert (str(hub.address), hub.fingerprints) == (
        "tls://hub.example:7471",
        (Key(config.key).fingerprint,),
    )
    assert hashlib.sha256(hub.token.encode()).hexdigest() == invitation.sha256


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('lisen = ["a:1"]', "lisen: unknown key; did you mean listen?"),
        ("heartbeat = 3", "heartbeat: unknown key; it belongs under [limits]"),
        ('[limits]\nname = "a"', "limits.name: unknown key; it belongs at the top"),
        ('listen = "127.0.0.1:1"', "listen: must be a list"),
        ('listen = ["localhost"]', "needs a host and a port"),
        ('listen = ["0.0.0.0:7470"]', "write tls://0.0.0.0:7470, or set allow_plaintext = true"),
        ('listen = ["tls://0.0.0.0:7470"]', "needs a key; run `alkcall key"),
        ('key = "absent.key"', "`alkcall key"),
        ('key = "node.toml"', "is not a PEM private key"),
        ('operations = ["absent.py"]', "operations: there is no file"),
        ("version = 2", "upgrade"),
        ('[limits]\nheartbeat = "10s"', "limits.heartbeat: must be a number"),
        ("[limits]\nframe_size = 1", "limits.frame_size: must be from 1024"),
        ("[limits]\ngrace = nan", "limits.grace: must be at least 0"),
        ('[peers]\nname = "a"', "[[peers]], with double brackets"),
        ('[[peers]]\nname = "a"', "peers[1].fingerprints: is missing"),
        ('[[peers]]\nname = "a"\naddress = "far.example:1"', "cannot be verified without TLS"),
        (
            f'[[peers]]\nname = "a"\naddress = "127.0.0.1:1"\nfingerprints = ["{PIN}"]',
            "write tls://",
        ),
        ('[[peers]]\nname = "a"\naddress = "127.0.0.1:1"\nexport = true', 'add import = ["*"]'),
        ('[[peers]]\nname = "a"\naddress = "127.0.0.1:1"\ntoken_env = "NOT_SET_"', "is not set"),
        (
            f'[[peers]]\nname = "a"\nfingerprints = ["{PIN}"]\n' * 2,
            "peers[2].name: an earlier peer",
        ),
        (
            '[[peers]]\nname = "a"\naddress = "127.0.0.1:1"\ntoken_file = "' + "hunter2" * 50 + '"',
            "it names no file",
        ),
        ("[limits]\nwindow = " + "9" * 400, "limits.window: must be at least"),
        ('[[tokens]]\nname = "a"\nsha256 = "hunter2"', "tokens[1].sha256: must be 64 hex digits"),
        ('[[tokens]]\nname = "a"\ntoken = "hunter2"', "only its digest is stored"),
        ('[http]\norigins = ["app.example"]', "http.origins: an origin is a scheme and a host"),
        ("name = \u201chub\u201d", "curly quotes"),
        ("name = hub", 'text goes in "quotes"'),
        ('# caf\xe9\nname = "a"'.encode("cp1252"), "line 1 is not valid UTF-8"),
    ],
)
def test_a_fault_is_reported_with_its_file_key_and_fix(tmp_path, text, message):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, text)
    assert str(caught.value).startswith(f"{tmp_path / 'node.toml'}: ")
    assert message in str(caught.value) and "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
    ],
)
def test_a_file_opens_as_editors_save_it(tmp_path, save):
    assert load(tmp_path, save('# note\nname = "caf\xe9"\n')).name == "caf\xe9"


def test_flags_add_to_lists_and_override_values(tmp_path):
    config = load(
        tmp_path, 'name = "a"\nlisten = ["127.0.0.1:1"]', name="b", listen=["127.0.0.1:2"]
    )
    assert (config.name, [address.port for address in config.listen]) == ("b", [1, 2])
    with pytest.raises(ConfigError, match="open to the network without TLS"):
        load_config(None, listen=["0.0.0.0:1"])
    assert load(tmp_path, "allow_plaintext = true", listen=["0.0.0.0:1"]).listen


def record(**fields):
    return logging.makeLogRecord({"name": "alkcall.call", "msg": "refused", "fields": fields})


@pytest.mark.parametrize("formatter", [TextFormatter(), JsonFormatter()])
def test_a_callers_text_cannot_forge_a_log_line(formatter):
    assert formatter.format(record(operation="a\n2030 ERROR \x1b[2J\u2028")).isprintable()


def test_a_flood_of_refusals_is_thinned_and_counted():
    flood, records = FloodFilter(), [record() for _ in range(151)]
    for each in records:
        each.created = 1
    records[-1].created = 2
    assert sum(map(flood.filter, records)) == 101
    assert records[-1].fields["skipped_before"] == 50
