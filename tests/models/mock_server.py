"""TF Serving's documented REST protocol, as far as the example client uses it, on a loopback port."""

import contextlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import tensorflow as tf


class Versions(dict):
    def load(self, number, folder):
        self[number] = tf.saved_model.load(str(folder))


@contextlib.contextmanager
def serving(folders, most_steps=9000):
    """Yields the model's URL, and its versions, which a test may change as a rollout does."""
    versions = Versions()
    for number, folder in folders.items():
        versions.load(number, folder)

    class Handler(BaseHTTPRequestHandler):
        def answer(self, code, body):
            self.send_response(code)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def do_GET(self):
            states = [{"version": str(number), "state": "AVAILABLE"} for number in versions]
            self.answer(200, {"model_version_status": [*states, {"version": "99", "state": "LOADING"}]})

        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            number = int(re.fullmatch(r"/v1/models/tanks(?:/versions/(\d+))?:predict", self.path)[1] or max(versions))
            if number not in versions:
                return self.answer(404, {"error": f"Servable not found for request: Specific(tanks, {number})"})
            rows = request["instances"]
            if len({str({name: np.shape(x) for name, x in row.items()}) for row in rows}) > 1:
                return self.answer(400, {"error": "Failed to process element: the rows differ in size"})
            if len(rows[0]["u"]) > most_steps:
                return self.answer(504, {"error": "Timed out"})
            inputs = {name: tf.constant([row[name] for row in rows], tf.float32) for name in rows[0]}
            found = versions[number].signatures[request.get("signature_name", "serving_default")](**inputs)
            rows = [{name: x[row].numpy().tolist() for name, x in found.items()} for row in range(len(rows))]
            self.answer(200, {"predictions": rows if len(found) > 1 else [row.popitem()[1] for row in rows]})

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/v1/models/tanks", versions
        finally:
            server.shutdown()
