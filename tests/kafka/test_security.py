"""TLS, SASL, ACLs and a topic policy on a real broker."""

import subprocess
import time
from pathlib import Path

import pytest
from aiokafka.protocol.admin import CreateAclsRequest
from confluent_kafka import admin as librdkafka

from ops.broker import Broker, class_path, free_port
from stream_dedup.dedup.reclaiming import ROUND
from tests.kafka.broker import require_java
from tests.kafka.certificates import KEY_PASSWORD, STORE_PASSWORD, make_certificates
from tests.kafka.corpus import Corpus, document
from tests.kafka.driver import Driver, Message, unique
from tests.kafka.rig import QUICK, Rig
from tests.kafka.web_service import CLIENT_SECRET, token_endpoint, unsigned_token

pytestmark = pytest.mark.kafka

PASSWORD = "open-sesame"
SCRAM = """
security.protocol=sasl_ssl
sasl.mechanisms=SCRAM-SHA-512
sasl.username=filter
sasl.password={password}
ssl.ca.location={folder}/ca.crt
"""
PLAIN_IN_JAVA = """
security.protocol=SASL_SSL
sasl.mechanism=PLAIN
sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required \\
    username="filter" password="{password}";
ssl.truststore.type=PEM
ssl.truststore.location={folder}/ca.crt
"""
MUTUAL_TLS = f"""
security.protocol=SSL
ssl.ca.location={{folder}}/ca.crt
ssl.certificate.location={{folder}}/client.crt
ssl.key.location={{folder}}/client.key
ssl.key.password={KEY_PASSWORD}
"""
STORES_IN_JAVA = f"""
security.protocol=SSL
ssl.truststore.location={{folder}}/keytool.p12
ssl.truststore.password={STORE_PASSWORD}
ssl.keystore.type=PKCS12
ssl.keystore.location={{folder}}/client.p12
ssl.keystore.password={STORE_PASSWORD}
"""
OAUTH = """
security.protocol=SASL_SSL
ssl.ca.location={folder}/ca.crt
sasl.mechanism=OAUTHBEARER
"""
OIDC = f"""{OAUTH}
sasl.oauthbearer.method=oidc
sasl.oauthbearer.token.endpoint.url={{tokens}}/token
sasl.oauthbearer.client.id=filter
sasl.oauthbearer.client.secret={CLIENT_SECRET}
sasl.oauthbearer.scope=kafka
sasl.oauthbearer.extensions=logicalCluster=one
"""
OIDC_IN_JAVA = f"""{OAUTH}
sasl.oauthbearer.token.endpoint.url={{tokens}}/token
sasl.login.callback.handler.class=\\
    org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginCallbackHandler
sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required \\
    clientId="filter" clientSecret="{CLIENT_SECRET}" scope="kafka" extension_logicalCluster="one";
"""
PROVIDER = f"{OAUTH}sasl.oauthbearer.token.provider=tests.kafka.test_security:provide_token"
RESOURCES = {"topic": 2, "group": 3, "transactional id": 5}
OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "Delete": 6, "DescribeConfigs": 10}
LITERAL, PREFIXED, ALLOW = 3, 4, 3


def provide_token():
    return unsigned_token(60, scope="kafka"), time.time() + 60


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The tests' own client is a super user, on the plain listener."""
    require_java()
    folder = make_certificates(tmp_path_factory.mktemp("secured"))
    trusting = ["-importcert", "-noprompt", "-file", "ca.crt", "-storepass", STORE_PASSWORD]
    subprocess.run(["keytool", *trusting, "-keystore", "keytool.p12"], cwd=folder, check=True)
    policy = Path(__file__).with_name("TopicPolicy.java")
    compiling = [
        "javac",
        "-proc:none",
        "-cp",
        class_path(),
        "-d",
        folder / "broker/plugins",
        policy,
    ]
    subprocess.run(compiling, check=True)
    ports = {"SSL": free_port(), "SASL_SSL": free_port()}
    module = "org.apache.kafka.common.security"
    settings = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.crt",
        "ssl.client.auth": "required",
        "ssl.principal.mapping.rules": "RULE:CN=client/filter/",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
        "create.topic.policy.class.name": "TopicPolicy",
        # aiokafka cannot authenticate again, so the broker drops each connection at this age.
        "connections.max.reauth.ms": 4000,
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            f'{module}.plain.PlainLoginModule required user_filter="{PASSWORD}";'
        ),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": (
            f"{module}.scram.ScramLoginModule required;"
        ),
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": (
            f"{module}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka";'
        ),
    }
    user = f"--add-scram=SCRAM-SHA-512=[name=filter,password={PASSWORD}]"
    with Broker(folder / "broker", None, settings, ports, (user,)) as broker:
        yield broker, folder, ports


@pytest.fixture
def kafka(secured):
    with Driver(secured[0].address) as driver:
        yield driver


@pytest.fixture
def tokens(secured):
    with token_endpoint(life=3, certificate=secured[1] / "broker.pem") as endpoint:
        yield endpoint


@pytest.fixture
def start(rig, secured, tokens):
    _, folder, ports = secured
    rig.create_input(2)

    def start(properties, *options, password=PASSWORD):
        filled = properties.format(folder=folder, password=password, tokens=tokens.url)
        rig.properties.write_text(QUICK + filled)
        port = ports["SASL_SSL" if "sasl" in properties else "SSL"]
        return rig.start("--broker", f"127.0.0.1:{port}", "--log-level", "debug", *options)

    return start


def grant(rig: Rig, without=()):
    """The table in docs/reference/security.md."""
    for kind, name, pattern, operations in [
        ("topic", rig.input, LITERAL, "Read DescribeConfigs"),
        ("topic", rig.output, LITERAL, "Create Write DescribeConfigs"),
        ("topic", f"{rig.name}-", PREFIXED, "Create Read Write Delete DescribeConfigs"),
        ("group", rig.name, LITERAL, "Read"),
        ("transactional id", f"{rig.name}-", PREFIXED, "Write"),
    ]:
        for operation in operations.split():
            if (kind, name, operation) != without:
                request = CreateAclsRequest(
                    RESOURCES[kind], name, pattern, "User:filter", "*", OPERATIONS[operation], ALLOW
                )
                rig.kafka.admin(lambda admin, request=request: admin._send_request(request))


@pytest.mark.parametrize(
    "properties",
    [SCRAM, PLAIN_IN_JAVA, MUTUAL_TLS, STORES_IN_JAVA, OIDC_IN_JAVA, PROVIDER],
    ids=["scram", "plain", "mutual", "pkcs12", "oidc", "provider"],
)
def test_the_documented_acls_are_enough_and_no_secret_shows(rig, start, properties):
    corpus = Corpus()
    grant(rig)
    rig.produce(corpus.take(200))
    worker = start(properties).wait_until_ready()
    rig.settle(worker)
    if properties is SCRAM:
        worker.wait_for_log("closed")  # by the broker, when its session ran out
        rig.produce(corpus.take(200))
        rig.settle(worker)
    corpus.check(rig.verdicts())
    shown = worker.log + "".join(worker.get(path)[1] for path in ("/", "/metrics", "/readyz"))
    for secret in PASSWORD, KEY_PASSWORD, STORE_PASSWORD, CLIENT_SECRET, unsigned_token()[:20]:
        assert secret not in shown


def test_a_login_that_fails_after_it_has_worked_is_tried_again(rig, start):
    def set_password(password):
        kind = librdkafka.ScramCredentialInfo(librdkafka.ScramMechanism.SCRAM_SHA_512, 4096)
        change = librdkafka.UserScramCredentialUpsertion("filter", kind, password.encode())
        admin = librdkafka.AdminClient({"bootstrap.servers": rig.kafka.address})
        admin.alter_user_scram_credentials([change])["filter"].result()

    grant(rig)
    worker = start(SCRAM).wait_until_ready()
    try:
        set_password("another")
        worker.wait_for_log("invalid credentials with SASL mechanism SCRAM-SHA-512); waiting")
    finally:
        set_password(PASSWORD)
    rig.produce([document("a", 1)])
    rig.settle(worker.wait_until_ready())


def test_tokens_are_renewed_and_their_endpoints_outage_is_waited_out(rig, start, tokens):
    corpus = Corpus()
    grant(rig)
    rig.produce(corpus.take(100))
    worker = start(OIDC).wait_until_ready()
    rig.settle(worker)
    tokens.is_down, given = True, len(tokens.paths)
    worker.wait_for_log("gave no token (status 503); waiting to try again")
    rig.produce(corpus.take(100))
    tokens.is_down = False
    rig.settle(worker)
    corpus.check(rig.verdicts())
    assert len(tokens.paths) > given
    worker.stop()


@pytest.mark.parametrize(
    ("properties", "message"),
    [
        (SCRAM, "refused the SASL user name or password"),
        (SCRAM.replace("512", "256"), "does not offer sasl.mechanism=SCRAM-SHA-256"),
        (SCRAM.replace("ca.crt", "stranger.crt"), "a certificate that cannot be trusted"),
        (MUTUAL_TLS.replace("client.", "stranger."), "refused the TLS handshake"),
        (OIDC.replace(CLIENT_SECRET, "{password}"), "refused the client (invalid_client)"),
        (OIDC.replace("scope=kafka", "scope=other"), "the broker refused the token"),
    ],
    ids=["password", "mechanism", "authority", "certificate", "client", "token"],
)
def test_wrong_credentials_fail_fast(start, properties, message):
    worker = start(properties, password="not-the-password")
    assert message in worker.failure()
    assert "not-the-password" not in worker.log


@pytest.mark.parametrize(
    ("kind", "name", "operation"),
    [
        ("topic", "{rig.input}", "Read"),
        ("topic", "{rig.output}", "Write"),
        ("topic", "{rig.name}-", "Read"),
        ("group", "{rig.name}", "Read"),
        ("transactional id", "{rig.name}-", "Write"),
    ],
)
def test_a_missing_permission_is_named_before_any_record_comes(rig, start, kind, name, operation):
    name = name.format(rig=rig)
    grant(rig, without=(kind, name, operation))
    assert f"denies this user access to {kind} {name}" in start(SCRAM).failure()


def test_a_worker_that_may_not_create_the_dropped_topic_says_what_to_do(rig, start):
    grant(rig)
    options = "--mode", "filter", "--dropped"
    failure = start(SCRAM, *options, "elsewhere").failure()
    assert "in topic elsewhere, which this user cannot create" in failure
    assert "Create it with 2 partitions" in failure and "give --dropped none" in failure
    start(SCRAM, *options, "none").wait_until_ready()


def test_without_leave_to_delete_records_it_goes_on_and_says_what_that_costs(rig, start):
    grant(rig, without=("topic", f"{rig.name}-", "Delete"))
    worker = start(SCRAM).wait_until_ready()
    for days_ago in 30, 20, 10, 0:
        at = round(time.time() - days_ago * 86400) * 1000
        rig.produce([Message(document(f"d{days_ago}", days_ago), timestamp=at)])
        rig.settle(worker)
    fillers = ({"id": f"filler-{n}", "text": "moves the watermark"} for n in range(2 * ROUND))
    rig.produce([Message(filler, timestamp=at) for filler in fillers])
    worker.wait_for_log(f"topic {rig.changelog} keeps what has left the window")
    rig.settle(worker)
    assert len(rig.verdicts()) == 4 + 2 * ROUND


def test_it_does_without_a_forbidden_topic_setting_and_says_what_that_costs(rig):
    corpus, rig.name = Corpus(), unique("managed")
    rig.metadata_topic, rig.rejects = f"{rig.name}-pipeline", f"{rig.name}-rejects"
    rig.create_input()
    rig.produce(corpus.take(50))
    log = rig.run("--name", rig.name).log
    corpus.check(rig.verdicts())
    assert f"forbids segment.bytes=67108864 on {rig.name}-changelog: its trimmed records" in log
    assert f"on {rig.rejects}: larger records are rejected" in log
    assert rig.kafka.config(rig.rejects)["max.message.bytes"] == str(8 * 2**20)
    assert rig.kafka.config(f"{rig.name}-changelog")["retention.ms"] == "-1"


def test_it_stops_if_the_cluster_would_let_the_changelog_expire(rig):
    rig.create_input()
    assert "retention must have a limit" in rig.start("--name", unique("managed-brief")).failure()
