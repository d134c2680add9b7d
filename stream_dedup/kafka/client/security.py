"""TLS and SASL properties, as aiokafka's arguments."""

import re
import ssl
import tempfile
import textwrap
from pathlib import Path
from typing import Any

from stream_dedup.kafka.client.properties import Properties, unescape

_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_JAAS_MODULE = re.compile(r"\s*[\w.]*(Plain|Scram)LoginModule\s")
_JAAS_OPTION = re.compile(r"""(\w+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|([^\s;]+))""")
_PEM_BLOCK = re.compile(r"(-----BEGIN [^-]+-----)([^-]+)(-----END [^-]+-----)")
_TLS_VERSIONS = {"TLSv1.2": ssl.TLSVersion.TLSv1_2, "TLSv1.3": ssl.TLSVersion.TLSv1_3}


def security_arguments(properties: Properties) -> dict[str, Any]:
    protocol = properties.take_choice(_PROTOCOLS, "PLAINTEXT", "security.protocol")
    arguments: dict[str, Any] = {"security_protocol": protocol}
    if "SSL" in protocol:
        arguments["ssl_context"] = _tls_context(properties)
    if "SASL" in protocol:
        arguments |= _sasl_arguments(properties)
    # Passing over one of these could leave a connection less safe than its owner believes.
    if left := [name for name in properties.left() if re.search("ssl|sasl|security", name)]:
        raise properties.error(f"cannot honour {', '.join(left)} with security.protocol={protocol}")
    return arguments


def _sasl_arguments(properties: Properties) -> dict[str, str]:
    # Both families of clients default to Kerberos.
    mechanism = properties.take_choice(_MECHANISMS, "GSSAPI", "sasl.mechanism", "sasl.mechanisms")
    jaas = _jaas_options(properties)
    username = properties.take("sasl.username") or jaas.pop("username", None)
    password = properties.take("sasl.password") or jaas.pop("password", None)
    if not (username and password):
        raise properties.error("SASL needs sasl.username and sasl.password, or sasl.jaas.config")
    return {
        "sasl_mechanism": mechanism,
        "sasl_plain_username": username,
        "sasl_plain_password": password,
    }


def _jaas_options(properties: Properties) -> dict[str, str]:
    if not (config := properties.take("sasl.jaas.config")):
        return {}
    options = {name: unescape("".join(forms)) for name, *forms in _JAAS_OPTION.findall(config)}
    if not _JAAS_MODULE.match(config) or options.keys() != {"username", "password"}:
        raise properties.error(
            "cannot honour sasl.jaas.config: it must name PlainLoginModule or ScramLoginModule, "
            "with a username and a password and no other option"
        )
    return options


def _tls_context(properties: Properties) -> ssl.SSLContext:
    for store in ("ssl.truststore", "ssl.keystore"):
        properties.take_choice(["PEM"], "PEM", f"{store}.type")
        if f"{store}.password" in properties.left():
            raise properties.error(f"cannot honour {store}.password: convert the store to PEM")
    context = _trusting_context(properties)
    _load_identity(context, properties)
    identification = properties.take("ssl.endpoint.identification.algorithm")
    context.check_hostname = identification is None or identification.lower() not in ("", "none")
    verification = "enable.ssl.certificate.verification"
    if properties.take_choice(["true", "false"], "true", verification) == "false":
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    newest = properties.take_choice([*_TLS_VERSIONS, "TLS"], "TLS", "ssl.protocol")
    enabled = properties.take("ssl.enabled.protocols") or ",".join(_TLS_VERSIONS)
    versions = [version for name, version in _TLS_VERSIONS.items() if name in enabled]
    if not versions:
        raise properties.error("cannot honour ssl.enabled.protocols: it needs TLSv1.2 or TLSv1.3")
    context.minimum_version = min(versions)
    context.maximum_version = min(max(versions), _TLS_VERSIONS.get(newest, max(versions)))
    return context


def _trusting_context(properties: Properties) -> ssl.SSLContext:
    location = properties.take("ssl.ca.location", "ssl.truststore.location")
    inline = properties.take("ssl.ca.pem", "ssl.truststore.certificates")
    try:
        if location in (None, "", "probe"):
            return ssl.create_default_context(cadata=_pem(inline) if inline else None)
        if location and Path(location).is_dir():
            return ssl.create_default_context(capath=location)
        return ssl.create_default_context(cafile=location)
    except (OSError, TypeError) as error:
        raise properties.error(
            f"cannot read PEM certificates from ssl.ca.* or ssl.truststore.* ({_reason(error)})"
        ) from None


def _load_identity(context: ssl.SSLContext, properties: Properties) -> None:
    """The client's certificate and key, for mutual TLS."""
    files = [
        properties.take("ssl.certificate.location", "ssl.keystore.location"),
        properties.take("ssl.key.location"),
    ]
    inline = [
        properties.take("ssl.certificate.pem", "ssl.keystore.certificate.chain"),
        properties.take("ssl.key.pem", "ssl.keystore.key"),
    ]
    password = properties.take("ssl.key.password") or ""  # with None, OpenSSL would prompt
    if not any(files + inline):
        return
    try:
        parts = [Path(file).read_bytes() for file in files if file]
        parts += [_pem(text).encode() for text in inline if text]
        with tempfile.NamedTemporaryFile() as bundle:  # ssl takes a key only from a file
            bundle.write(b"\n".join(parts))
            bundle.flush()
            context.load_cert_chain(bundle.name, password=password)
    except OSError as error:
        raise properties.error(
            "cannot read a PEM certificate and its key from ssl.certificate.*, ssl.key.* or "
            f"ssl.keystore.* ({_reason(error)}); an encrypted key needs its ssl.key.password"
        ) from None


def _pem(text: str) -> str:
    """Restores the line breaks that PEM loses in a properties file."""
    return _PEM_BLOCK.sub(
        lambda block: "\n".join(
            ["", block[1], *textwrap.wrap("".join(block[2].split()), 64), block[3], ""]
        ),
        text,
    )


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError):
        return str(error.strerror)
    return "not PEM, or not usable"
