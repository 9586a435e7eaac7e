"""A live virtual sensor over TF Serving's REST API, with the standard library alone.

python examples/rest_client.py http://localhost:8501/v1/models/tanks
"""

import collections
import json
import math
import sys
import urllib.error
import urllib.parse
import urllib.request
import warnings

FOREIGN_STATE, BAD_INPUT, BAD_MEASUREMENTS, FAILED = 1, 2, 4, 8  # the bits of `status`


def _fetch(url: str, body: bytes | None = None) -> dict:
    is_local = urllib.parse.urlsplit(url).hostname in ("localhost", "127.0.0.1")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({} if is_local else None))
    with opener.open(urllib.request.Request(url, body, {"Content-Type": "application/json"}), timeout=30) as response:
        return json.load(response)


def request_body(signature: str, **inputs: list) -> bytes:
    """A request in the row format for one plant: `u` and `y` are (time, channels), and NaN is not measured."""
    return json.dumps({"signature_name": signature, "instances": [inputs]}).encode()


def ask(url: str, signature: str, **inputs: list) -> dict:
    """One plant's outputs, by name. The server leaves the name out if there is only one."""
    found = _fetch(f"{url}:predict", request_body(signature, **inputs))["predictions"][0]
    return found if isinstance(found, dict) else {"mean": found}


def pinned(url: str) -> int:
    """The newest version that is loaded."""
    known = _fetch(url)["model_version_status"]
    return max(int(each["version"]) for each in known if each["state"] == "AVAILABLE")


def simulate(url: str, u: list, chunk: int = 1000) -> dict:
    """A run of any length from where the model starts, in chunks, since the server cuts a request off after 30 s."""
    url, found = f"{url}/versions/{pinned(url)}", collections.defaultdict(list)
    state = ask(url, "initial_state", u=u[:1])["state"]
    for first in range(0, len(u), chunk):
        answer = ask(url, "step", u=u[first : first + chunk], state=state)
        state, status = answer.pop("state"), answer.pop("status", 0)
        if status:
            raise RuntimeError(f"The chunk from step {first} has status {status}.")
        for name, series in answer.items():
            found[name] += series
    return dict(found)


class Sensor:
    """One plant's state. A state only means something to the version that made it, so the version is pinned.

    When that version is gone, or the state is refused, it is built again from the last `window` samples. Every
    request has one step, since a server that batches fails requests of unequal length.
    """

    def __init__(self, url: str, outputs: int = 1, window: int = 50) -> None:
        self.url, self.unmeasured = url, [math.nan] * outputs
        self.past: collections.deque = collections.deque(maxlen=window)
        self.version, self.state = 0, None

    def _filter(self, u: list, y: list) -> dict:
        return ask(f"{self.url}/versions/{self.version}", "filter", u=[u], y=[y], state=self.state)

    def _recover(self, u: list) -> None:
        self.version = pinned(self.url)
        first = self.past[0][0] if self.past else u
        self.state = ask(f"{self.url}/versions/{self.version}", "initial_state", u=[first])["cold_state"]
        for sample in self.past:
            self.state = self._filter(*sample)["state"]

    def step(self, u: list, y: list | None = None) -> tuple[list, list]:
        """The outputs' means and variances for these inputs. A measurement `y` then corrects the state."""
        y, answer = self.unmeasured if y is None else y, None
        try:
            answer = self.state and self._filter(u, y)
        except urllib.error.HTTPError as error:
            if error.code != 404:
                raise
        if not answer or answer.get("status", 0) & (FOREIGN_STATE | FAILED):  # exports of format 1 have no status
            self._recover(u)
            answer = self._filter(u, y)
        status = answer.get("status", 0)
        if status & (FOREIGN_STATE | FAILED):
            raise RuntimeError(f"The model failed on these inputs, with status {status}.")
        if status:
            warnings.warn(f"Status {status}: an input was held, or a measurement was ignored.", stacklevel=2)
        self.state = answer["state"]
        self.past.append((u, y))
        return answer["mean"][0], answer["variance"][0]


def main(url: str) -> None:
    sensor = Sensor(url)
    for pump, level in ((5.0, [6.1]), (6.0, [6.0]), (7.0, None)):
        (mean,), (variance,) = sensor.step([pump], level)
        print(f"level {mean:.2f} ± {1.96 * variance**0.5:.2f} cm (version {sensor.version})")


if __name__ == "__main__":
    main(sys.argv[1])
