"""The `ssl.*` properties, as a TLS context. Stores may be PEM or PKCS #12."""

import re
import secrets
import ssl
import tempfile
import textwrap
from pathlib import Path

from stream_dedup.kafka.client.properties import Properties

_PEM_BLOCK = re.compile(r"(-----BEGIN [^-]+-----)([^-]+)(-----END [^-]+-----)")
_TLS_VERSIONS = {"TLSv1.2": ssl.TLSVersion.TLSv1_2, "TLSv1.3": ssl.TLSVersion.TLSv1_3}
_JKS_MAGIC = b"\xfe\xed\xfe\xed"


def tls_context(properties: Properties) -> ssl.SSLContext:
    context = _trusting_context(properties)
    # Python 3.13 turns on strict checks, which refuse certificates that Kafka's own clients
    # accept, such as those without an Authority Key Identifier. The chain is still verified.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    _load_identity(context, properties)
    identification = properties.take("ssl.endpoint.identification.algorithm")
    context.check_hostname = identification is None or identification.lower() not in ("", "none")
    if not properties.take_switch("enable.ssl.certificate.verification", default=True):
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


def https_context(own: Properties, brokers: ssl.SSLContext | None) -> ssl.SSLContext:
    """Returns the context for a service beside the cluster, such as a schema registry.

    Unless its `own` settings name an authority, the system's are trusted, and the brokers' too.
    """
    names_authority = any(name.startswith(("ssl.ca.", "ssl.truststore.")) for name in own.left())
    context = tls_context(own)
    if brokers and not names_authority and (authorities := brokers.get_ca_certs(binary_form=True)):
        context.load_verify_locations(cadata=b"".join(authorities))
    return context


def _trusting_context(properties: Properties) -> ssl.SSLContext:
    location = properties.take("ssl.ca.location", "ssl.truststore.location")
    inline = properties.take("ssl.ca.pem", "ssl.truststore.certificates")
    try:
        if (store := _open_store(properties, "ssl.truststore", location)) is not None:
            return ssl.create_default_context(cadata=store.decode() or "none")
        if location in (None, "", "probe"):
            return ssl.create_default_context(cadata=_pem(inline) if inline else None)
        if location and Path(location).is_dir():
            return ssl.create_default_context(capath=location)
        return ssl.create_default_context(cafile=location)
    except (OSError, TypeError) as error:
        raise properties.error(
            f"cannot read certificates from ssl.ca.* or ssl.truststore.* ({_reason(error)})"
        ) from None


def _load_identity(context: ssl.SSLContext, properties: Properties) -> None:
    """Loads the client's certificate and key, for mutual TLS."""
    files = [
        properties.take("ssl.certificate.location", "ssl.keystore.location"),
        properties.take("ssl.key.location"),
    ]
    inline = [
        properties.take("ssl.certificate.pem", "ssl.keystore.certificate.chain"),
        properties.take("ssl.key.pem", "ssl.keystore.key"),
    ]
    password = properties.take("ssl.key.password") or ""  # with None, OpenSSL would prompt
    try:
        fresh = secrets.token_hex()  # a store's key passes through a file, so it is encrypted
        if (store := _open_store(properties, "ssl.keystore", files[0], fresh)) is not None:
            parts, password = [store], fresh
        else:
            parts = [Path(file).read_bytes() for file in files if file]
            parts += [_pem(text).encode() for text in inline if text]
        if parts:
            with tempfile.NamedTemporaryFile() as bundle:  # ssl takes a key only from a file
                bundle.write(b"\n".join(parts))
                bundle.flush()
                context.load_cert_chain(bundle.name, password=password)
    except OSError as error:
        raise properties.error(
            "cannot read a certificate and its key from ssl.certificate.*, ssl.key.* or "
            f"ssl.keystore.* ({_reason(error)}); an encrypted key needs its ssl.key.password"
        ) from None


def _open_store(
    properties: Properties, name: str, location: str | None, key_password: str = ""
) -> bytes | None:
    """Returns a PKCS #12 store as PEM: its certificates and, given a `key_password`, its key.

    None if the file is PEM already. The content decides, since Java reads PKCS #12 as type JKS too.
    """
    kind = properties.take_choice(["PEM", "PKCS12", "JKS"], "PEM", f"{name}.type")
    password = properties.take(f"{name}.password") or ""
    if not location and (password or kind != "PEM"):
        raise properties.error(f"{name}.type and {name}.password need {name}.location")
    if not location or location == "probe" or Path(location).is_dir():
        return None
    content = Path(location).read_bytes()
    if content.startswith(_JKS_MAGIC):
        raise properties.error(
            f"{name}.location is a JKS store; convert it with "
            "keytool -importkeystore -srckeystore OLD -destkeystore NEW -deststoretype PKCS12"
        )
    if b"-----BEGIN" in content:
        return None
    # Imported late: it is slow to load, and few need it.
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.serialization import pkcs12

    try:
        key, own, others = pkcs12.load_key_and_certificates(content, password.encode() or None)
    except ValueError:
        raise properties.error(
            f"cannot open {name}.location: {name}.password is wrong, "
            "or the file is neither PEM nor PKCS #12"
        ) from None
    pem = serialization.Encoding.PEM
    certificates = b"".join(each.public_bytes(pem) for each in (own, *others) if each)
    if not key_password:
        return certificates
    if not key:
        raise properties.error(f"the store at {name}.location holds no private key")
    encryption = serialization.BestAvailableEncryption(key_password.encode())
    return certificates + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, encryption)


def _pem(text: str) -> str:
    """Restores the line breaks that PEM loses in a properties file."""
    return _PEM_BLOCK.sub(
        lambda block: f"\n{block[1]}\n{textwrap.fill(''.join(block[2].split()), 64)}\n{block[3]}\n",
        text,
    )


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError):
        return str(error.strerror)
    return "not PEM, or not usable"
