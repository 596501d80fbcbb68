"""A server on loopback that takes Apprise's json:// messages, or refuses them."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Receiver(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.messages, self.refusals = f"json://127.0.0.1:{self.server_port}/", [], 0

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["content-length"])))
        if is_refused := self.server.refusals > 0:
            self.server.refusals -= 1
        else:
            self.server.messages.append(message)
        self.send_response(503 if is_refused else 200)
        self.end_headers()

    def log_message(self, *_):
        pass
