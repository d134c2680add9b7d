"""What a token endpoint or a registry is sent, and what is shown of its failures."""

import ssl

import pytest

from stream_dedup.kafka.client.http import Endpoint, ServiceError
from tests.kafka.web_service import WebService, basic


def endpoint(url):
    return Endpoint(url, "the URL", ssl.create_default_context())


def echo(path, headers, _):
    return 200, {"path": path, "login": headers["Authorization"]}


def test_the_urls_query_is_sent_and_its_secrets_are_not_in_its_name():
    with WebService(echo) as service:
        own = endpoint(service.url.replace("//", "//me:s%E2%82%ACcret@") + "/api/?key=k")
        _, answer = own.ask("GET", "/a%2Fb?n=1", auth=own.login)
    assert own.name == f"{service.url}/api/"
    assert answer == {"path": "/api/a%2Fb?n=1&key=k", "login": basic("me", "s€cret")}


@pytest.mark.parametrize(
    "login", [{"auth": ("me", "hunter2")}, {"headers": {"Authorization": "Bearer hunter2"}}]
)
def test_a_redirect_takes_no_login_to_another_origin(login):
    with WebService(echo) as other, WebService(lambda *_: (307, {"to": other.url})) as first:
        assert endpoint(first.url).ask("GET", "", **login) == (200, {"path": "/", "login": None})


def test_a_header_that_cannot_be_sent_is_not_shown():
    with WebService(echo) as service, pytest.raises(ServiceError) as error:
        endpoint(service.url).ask("GET", "", headers={"Authorization": "hunter2\n"})
    assert "hunter2" not in str(error.value)
