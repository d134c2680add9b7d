import ssl

import pytest

from stream_dedup.errors import SettingsError
from stream_dedup.kafka.client.settings import ClientSettings
from tests.kafka.certificates import KEY_PASSWORD, STORE_PASSWORD, make_certificates

SASL = "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\n"
KEYSTORE = "security.protocol=SSL\nssl.keystore.location={folder}/"
OAUTH = "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=OAUTHBEARER\n"
OIDC = f"{OAUTH}sasl.oauthbearer.client.id=me\nsasl.oauthbearer.client.secret=hunter2\n"
JAAS = "sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required "


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    (folder / "old.jks").write_bytes(bytes.fromhex("feedfeed 00000002 00000000"))
    return make_certificates(folder)


@pytest.fixture
def load(tmp_path):
    def load(text, broker="127.0.0.1:9092"):
        (tmp_path / "client.properties").write_text(text)
        return ClientSettings.load(broker, tmp_path / "client.properties")

    return load


@pytest.mark.parametrize(
    ("lines", "password"),
    [
        ("sasl.username=me\nsasl.password=a=b #c\\d\\", "a=b #c\\d\\"),
        ("# note\r\n! note\r\nsasl.username : me\r\nsasl.password secret\r\n", "secret"),
        (f'{JAAS}\\\n  username="me" \\\n  password="a;b\\\\"c";', 'a;b"c'),
        (f"{JAAS}username='me' password='\\u00e9 x';", "é x"),
    ],
)
def test_passwords_in_either_spelling(load, lines, password):
    settings = load(SASL + lines)
    assert settings.security["sasl_plain_username"] == "me"
    assert settings.security["sasl_plain_password"] == password
    assert password not in repr(settings)


@pytest.mark.parametrize(
    ("start", "encoding"), [(b"", "utf-16"), (b"", "latin-1"), (b"# caf\xe9\n", "utf-8")]
)
def test_a_password_survives_the_files_encoding(tmp_path, start, encoding):
    file = tmp_path / "client.properties"
    file.write_bytes(start + f"{SASL}sasl.username=me\nsasl.password=sécret".encode(encoding))
    assert ClientSettings.load("127.0.0.1:1", file).security["sasl_plain_password"] == "sécret"


def test_brokers_come_from_the_flag_or_else_the_file(load):
    listed = "bootstrap.servers=SASL_SSL://a.test:1, [::1]:2"
    assert load(listed, broker=None).bootstrap == (("a.test", 1), ("::1", 2))
    assert load(listed).bootstrap == (("127.0.0.1", 9092),)
    with pytest.raises(SettingsError, match="give --broker"):
        load("", broker=None)
    with pytest.raises(SettingsError, match="must be HOST:PORT"):
        load("", broker="no-port")


def test_javas_inline_pem(load, certificates):
    def inline(name):
        return (certificates / name).read_text().strip().replace("\n", " \\\n  ")

    context = load(
        "security.protocol=SSL\nssl.keystore.type=PEM\nssl.endpoint.identification.algorithm=\n"
        f"ssl.truststore.certificates={inline('ca.crt')}\nssl.enabled.protocols=TLSv1.3\n"
        f"ssl.keystore.certificate.chain={inline('client.crt')}\n"
        f"ssl.keystore.key={inline('client.key')}\nssl.key.password={KEY_PASSWORD}\n"
    ).security["ssl_context"]
    assert [ca["subject"] for ca in context.get_ca_certs()] == [((("commonName", "ca"),),)]
    assert (context.check_hostname, context.verify_mode) == (False, ssl.CERT_REQUIRED)
    assert context.minimum_version == ssl.TLSVersion.TLSv1_3


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("security.protocol=SSL\nssl.truststore.type=JKS", "ssl.truststore.type"),
        ("security.protocol=SSL\nssl.keystore.password=hunter2", "ssl.keystore.password"),
        (f"{KEYSTORE}client.p12\nssl.keystore.password=hunter2", "password is wrong"),
        (f"{KEYSTORE}trust.p12\nssl.keystore.password={STORE_PASSWORD}", "no private key"),
        (f"{KEYSTORE}old.jks", "keytool -importkeystore"),
        (f"{OAUTH}sasl.oauthbearer.token.provider=hunter2:f", "module:function"),
        (f"{OAUTH}sasl.login.callback.handler.class=a.hunter2", "token.provider"),
        (f"{OIDC}sasl.oauthbearer.token.endpoint.url=file:///hunter2", "must be a URL"),
        (f"{OIDC}sasl.oauthbearer.token.endpoint.url=http://me:hunter2@a:99999", "must be a URL"),
        ("security.protocol=SSL\nssl.crl.location=hunter2", "ssl.crl.location"),
        ("security.protocol=SSL\nssl.ca.location={folder}/none", "No such file"),
        ("security.protocol=SSL\nssl.ca.pem=hunter2", "ssl.ca"),
        ("security.protocol=SSL\nssl.keystore.location={folder}/client.pem", "ssl.key.password"),
        ("security.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER", "sasl.mechanism"),
        ("security.protocol=SASL_SSL\nsasl.password=hunter2", "sasl.mechanism"),
        ("sasl.password=hunter2", "sasl.password with security.protocol=PLAINTEXT"),
        (f"{SASL}sasl.password=hunter2", "sasl.username"),
        (f'{SASL}{JAAS}username="me" password="hunter2" tokenauth=true;', "sasl.jaas.config"),
        (f"{SASL}hunter2", "line 3"),
        (f"{SASL}hunter2==", "line 3"),
        (f"{SASL}\n# note\nclient.id=a\\\n b\nhunter2.x", "line 7"),
        (f"{SASL}ssl.key.password=\\uhunter2", "line 3 has a backslash"),
        ("session.timeout.ms=hunter2", "session.timeout.ms"),
        ("heartbeat.interval.ms=10000", "less than session.timeout.ms"),
    ],
)
def test_what_cannot_be_honoured_is_named_without_its_value(load, certificates, lines, named):
    with pytest.raises(SettingsError) as error:
        load(lines.format(folder=certificates))
    assert named in str(error.value)
    assert "hunter2" not in str(error.value)


def test_tuning_that_has_no_effect_is_named_in_the_log(load, caplog):
    assert load("acks=1\nlinger.ms=5\nclient.id=mine").client_id == "mine"
    assert "have no effect here: acks, linger.ms" in caplog.text
