"""TLS, SASL and ACLs on a real broker."""

import time

import pytest
from aiokafka.protocol.admin import CreateAclsRequest

from ops.broker import Broker, free_port
from tests.kafka.broker import require_java
from tests.kafka.certificates import KEY_PASSWORD, make_certificates
from tests.kafka.corpus import Corpus, document
from tests.kafka.driver import Driver, Message
from tests.kafka.rig import QUICK, Rig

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
RESOURCES = {"topic": 2, "group": 3, "transactional id": 5}
OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "Delete": 6, "DescribeConfigs": 10}
LITERAL, PREFIXED, ALLOW = 3, 4, 3


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The tests' own client is a super user, on the plain listener."""
    require_java()
    folder = make_certificates(tmp_path_factory.mktemp("secured"))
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
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        # aiokafka cannot authenticate again, so the broker drops each connection at this age.
        "connections.max.reauth.ms": 4000,
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            f'{module}.plain.PlainLoginModule required user_filter="{PASSWORD}";'
        ),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": (
            f"{module}.scram.ScramLoginModule required;"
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
def start(rig, secured):
    _, folder, ports = secured
    rig.create_input(2)

    def start(properties, password=PASSWORD):
        rig.properties.write_text(QUICK + properties.format(folder=folder, password=password))
        port = ports["SASL_SSL" if "sasl" in properties else "SSL"]
        return rig.start("--broker", f"127.0.0.1:{port}", "--log-level", "debug")

    return start


def grant(rig: Rig, without=()):
    """The table in docs/security.md."""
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
    "properties", [SCRAM, PLAIN_IN_JAVA, MUTUAL_TLS], ids=["scram", "plain", "mutual"]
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
    assert PASSWORD not in shown
    assert KEY_PASSWORD not in shown


@pytest.mark.parametrize(
    ("properties", "message"),
    [
        (SCRAM, "refused the SASL user name or password"),
        (SCRAM.replace("512", "256"), "does not offer sasl.mechanism=SCRAM-SHA-256"),
        (SCRAM.replace("ca.crt", "stranger.crt"), "a certificate that cannot be trusted"),
        (MUTUAL_TLS.replace("client.", "stranger."), "refused the TLS handshake"),
    ],
    ids=["password", "mechanism", "authority", "certificate"],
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


def test_without_leave_to_delete_records_it_goes_on_and_says_what_that_costs(rig, start):
    grant(rig, without=("topic", f"{rig.name}-", "Delete"))
    worker = start(SCRAM).wait_until_ready()
    for days_ago in 30, 20, 10, 0:
        at = round(time.time() - days_ago * 86400) * 1000
        rig.produce([Message(document(f"d{days_ago}", days_ago), timestamp=at)])
        rig.settle(worker)
    worker.wait_for_log(f"topic {rig.changelog} keeps what has left the window")
    assert len(rig.verdicts()) == 4
