"""A live virtual sensor over TF Serving's REST API, with the standard library alone.

python examples/rest_client.py http://localhost:8501/v1/models/tanks
"""

import json
import sys
import urllib.request


def request_body(signature: str, **inputs: list) -> bytes:
    """A request in the row format for one plant: `u` and `y` are (time, channels), and NaN is not measured."""
    return json.dumps({"signature_name": signature, "instances": [inputs]}).encode()


def ask(url: str, signature: str, **inputs: list) -> dict:
    """One plant's outputs, by name."""
    request = urllib.request.Request(
        f"{url}:predict", request_body(signature, **inputs), {"Content-Type": "application/json"}
    )
    with urllib.request.urlopen(request, timeout=10) as response:
        return json.load(response)["predictions"][0]


def main(url: str) -> None:
    state = ask(url, "initial_state", u=[[5.0]])["state"]
    for pump in (5.0, 6.0, 7.0):
        answer = ask(url, "step", u=[[pump]], state=state)
        state = answer["state"]
        print(f"level {answer['mean'][0][0]:.2f} ± {1.96 * answer['variance'][0][0] ** 0.5:.2f} cm")


if __name__ == "__main__":
    main(sys.argv[1])
