"""TLS and SASL properties, as aiokafka's arguments."""

import re
import ssl
from typing import Any
from urllib.parse import quote_plus

from stream_dedup.kafka.client.http import Endpoint
from stream_dedup.kafka.client.oauth import Tokens, client_credentials, imported_source
from stream_dedup.kafka.client.properties import Properties
from stream_dedup.kafka.client.tls import https_context, tls_context

_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")
_JAAS_OPTION = re.compile(
    r"""([\w.]+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|([^\s;]+))"""
)
_JAAS_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}
_OAUTH = "sasl.oauthbearer."
# The settings that choose how to get tokens, each with its value for client credentials.
_TOKEN_METHODS = {
    f"{_OAUTH}method": "oidc",
    f"{_OAUTH}grant.type": "client_credentials",
    f"{_OAUTH}jwt.retriever.class": "ClientCredentialsJwtRetriever",
    "sasl.login.callback.handler.class": "OAuthBearerLoginCallbackHandler",
}
_LOGIN_TUNING = re.compile(r"sasl\.login\.(refresh|retry|connect|read)\.")


def security_arguments(properties: Properties) -> dict[str, Any]:
    protocol = properties.take_choice(_PROTOCOLS, "PLAINTEXT", "security.protocol")
    arguments: dict[str, Any] = {"security_protocol": protocol}
    if "SSL" in protocol:
        arguments["ssl_context"] = tls_context(properties)
    if "SASL" in protocol:
        # Java and librdkafka both default to Kerberos.
        spellings = "sasl.mechanism", "sasl.mechanisms"
        arguments["sasl_mechanism"] = properties.take_choice(_MECHANISMS, "GSSAPI", *spellings)
        if arguments["sasl_mechanism"] == "OAUTHBEARER":
            tokens = _tokens(properties, arguments.get("ssl_context"))
            arguments["sasl_oauth_token_provider"] = tokens
        else:
            arguments |= _password_arguments(properties)
    return arguments


def refuse_what_is_left(properties: Properties, protocol: str) -> None:
    """Raises for security settings that were not used, since ignoring one could be unsafe."""
    left = [name for name in properties.left() if re.search("ssl|sasl|security", name)]
    if left := [name for name in left if not _LOGIN_TUNING.match(name)]:
        raise properties.error(f"cannot honour {', '.join(left)} with security.protocol={protocol}")


def _password_arguments(properties: Properties) -> dict[str, str]:
    jaas = _jaas_options(properties, ["PlainLoginModule", "ScramLoginModule"], "username|password")
    username = properties.take("sasl.username") or jaas.get("username")
    password = properties.take("sasl.password") or jaas.get("password")
    if not (username and password):
        raise properties.error("SASL needs sasl.username and sasl.password, or sasl.jaas.config")
    return {"sasl_plain_username": username, "sasl_plain_password": password}


def _tokens(properties: Properties, brokers: ssl.SSLContext | None) -> Tokens:
    known = r"clientId|clientSecret|scope|extension_\w+|ssl\..+"
    jaas = _jaas_options(properties, ["OAuthBearerLoginModule"], known)
    extensions = _extensions(properties, jaas)
    if provider := properties.take(f"{_OAUTH}token.provider"):
        return Tokens(imported_source(provider, properties), extensions)
    for name, wanted in _TOKEN_METHODS.items():
        if (properties.take(name) or wanted).rpartition(".")[2].lower() != wanted.lower():
            raise properties.error(
                f"cannot honour {name}: it must be {wanted}. For tokens from elsewhere, "
                f"set {_OAUTH}token.provider=module:function in its place"
            )

    def credential(name: str, jaas_name: str) -> str | None:
        spellings = f"{_OAUTH}client.{name}", f"{_OAUTH}client.credentials.client.{name}"
        return properties.take(*spellings) or jaas.get(jaas_name)

    url = properties.take(f"{_OAUTH}token.endpoint.url")
    client, secret = credential("id", "clientId"), credential("secret", "clientSecret")
    if not (url and client and secret):
        raise properties.error(
            f"sasl.mechanism=OAUTHBEARER needs {_OAUTH}token.endpoint.url with {_OAUTH}client.id "
            f"and {_OAUTH}client.secret (or sasl.jaas.config), or else {_OAUTH}token.provider"
        )
    tls = {name: value for name, value in jaas.items() if name.startswith("ssl.")}
    for form in ("location", "pem"):
        if authority := properties.take(f"https.ca.{form}"):
            tls[f"ssl.ca.{form}"] = authority
    own = properties.part(tls, "for the token endpoint")
    endpoint = Endpoint(url, f"{_OAUTH}token.endpoint.url", https_context(own, brokers))
    own.refuse_left()
    scope = properties.take(f"{_OAUTH}scope") or jaas.get("scope")
    if properties.take_switch(f"{_OAUTH}header.urlencode", default=False):
        client, secret = quote_plus(client), quote_plus(secret)
    return Tokens(client_credentials(endpoint, (client, secret), scope), extensions)


def _extensions(properties: Properties, jaas: dict[str, str]) -> dict[str, str]:
    """Pairs that go to the broker with the token, such as Confluent Cloud's logicalCluster."""
    found = {
        name.removeprefix("extension_"): value
        for name, value in jaas.items()
        if name.startswith("extension_")
    }
    for pair in filter(None, (properties.take(f"{_OAUTH}extensions") or "").split(",")):
        name, equals, value = pair.partition("=")
        if not equals:
            raise properties.error(f"{_OAUTH}extensions must be name=value, with commas between")
        found[name.strip()] = value.strip()
    return found


def _jaas_options(properties: Properties, modules: list[str], known: str) -> dict[str, str]:
    """Parses sasl.jaas.config. Raises if an option's name does not match the pattern `known`."""
    if not (config := properties.take("sasl.jaas.config")):
        return {}
    options = {
        name: re.sub(r"\\(.)", lambda it: _JAAS_ESCAPES.get(it[1], it[1]), "".join(forms))
        for name, *forms in _JAAS_OPTION.findall(config)
    }
    if not re.match(rf"\s*[\w.]*({'|'.join(modules)})\s", config):
        raise properties.error(
            f"cannot honour sasl.jaas.config: with this sasl.mechanism it must name "
            f"{' or '.join(modules)}"
        )
    if not all(re.fullmatch(known, name) for name in options):
        raise properties.error(
            "cannot honour sasl.jaas.config: it has an option that docs/reference/security.md "
            "does not list"
        )
    return options
