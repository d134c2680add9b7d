"""A throwaway authority, and certificates for a broker and a client, made with openssl."""

import subprocess

KEY_PASSWORD = "key-secret"
_NEW_KEY = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-days", "2"]


def make_certificates(folder):
    """NAME.crt, NAME.key and NAME.pem (both) for ca, stranger, broker and client."""

    def issue(name, *options):
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt", "-subj", f"/CN={name}"]
        command = ["openssl", "req", "-x509", *_NEW_KEY, *files, *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        parts = [(folder / f"{name}.{kind}").read_text() for kind in ("key", "crt")]
        (folder / f"{name}.pem").write_text("".join(parts))

    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    issue("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    issue("stranger", "-nodes")
    issue("broker", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    issue("client", "-passout", f"pass:{KEY_PASSWORD}", *signed)
    return folder
