"""Makes `tritonclient`'s calls at once. Reads an address, and whether each call is binary."""

import json
import sys

import numpy as np
from tritonclient import http

address, calls = json.load(sys.stdin)
client = http.InferenceServerClient(address, concurrency=len(calls))


def start(n, is_binary):
    x = http.InferInput("x", [1, 4], "FP32")
    x.set_data_from_numpy(np.full((1, 4), n, np.float32), is_binary)
    note = http.InferInput("note", [1, 1], "BYTES")
    note.set_data_from_numpy(np.array([[f"note {n}"]], object), is_binary)
    outputs = [http.InferRequestedOutput("squares", is_binary)]
    return client.async_infer("forest", [x, note], outputs=outputs, request_id=f"id-{n}")


results = [each.get_result() for each in [start(*call) for call in enumerate(calls)]]
json.dump([[r.get_response()["id"], r.as_numpy("squares").tolist()] for r in results], sys.stdout)
