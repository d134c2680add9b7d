"""A small JSON service on loopback, to stand for a token endpoint or a registry's gateway."""

import base64
import json
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

CLIENT_SECRET = "client+secret"


class WebService(ThreadingHTTPServer):
    """`answer(path, headers, form)` gives a status and an object. While `is_down` it gives 503."""

    def __init__(self, answer, certificate=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer, self.is_down, self.paths = answer, False, []
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"] or 0)).decode()))
        status, content = 503, {}
        if not self.server.is_down:
            self.server.paths.append(self.path)
            status, content = self.server.answer(self.path, self.headers, form)
        self.send_response(status)
        if 300 <= status < 400:
            self.send_header("Location", content["to"])
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass


def basic(user, password):
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


def unsigned_token(life=60, **claims):
    """A JWT of the kind that a broker takes when it is given no keys."""
    claims = {"sub": "filter", "iat": time.time() - 1, "exp": time.time() + life, **claims}
    parts = [json.dumps(part).encode() for part in ({"alg": "none"}, claims)]
    return "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)


def token_endpoint(life=60, certificate=None):
    """For the client `filter`. A token has the scope that is asked for."""

    def answer(path, headers, form):
        if headers["Authorization"] != basic("filter", CLIENT_SECRET):
            return 401, {"error": "invalid_client"}
        if form.pop("grant_type") != "client_credentials":
            return 400, {"error": "unsupported_grant_type"}
        return 200, {"access_token": unsigned_token(life, **form), "expires_in": life}

    return WebService(answer, certificate)
