"""The shared suites' workload for `bulk`. Its reads and its writes are in different lanes."""

from tests.support.client import Ask

from .bulk import BulkEmulator
from .workloads import Workload, escaped, stock_names

LOOKUP = {
    "call": "GET /users/{id}",
    "bulk": "POST /users/batchGet",
    "item": "{id}",
    "into": "/ids",
    "results": "/users",
    "key": "/id",
    "query": ["market"],
}
CREATE = {
    "call": "POST /users",
    "bulk": "POST /users/batchCreate",
    "item": "{body}",
    "into": "/users",
    "results": "/users",
    "key": "position",
    "atomic": True,
}
PREDICT = {
    "call": "POST /v1/models/{model}:predict",
    "join": "/instances",
    "results": "/predictions",
    "read": True,
}


class BulkWorkload(Workload):
    def __init__(self, **settings):
        super().__init__(**{"endpoints": [LOOKUP, CREATE, PREDICT], **settings})

    def emulator(self, **options):
        up = BulkEmulator(**options)
        for name in stock_names():
            up.add_user(name)
        return up

    def write(self, n, credential="a"):
        return Ask("POST", "/users", self.headers(credential), {"name": f"new-{n}"})

    def read(self, n, credential="a"):
        return Ask("GET", f"/users/item-{n}", self.headers(credential))

    def is_own(self, ask, answer):
        expected = ask.body["name"] if ask.body else ask.target.rpartition("/")[2]
        return answer.json()["name"] == expected

    def variety(self, n, name, text):
        spare, predict = f"/users/spare-{n}", "/v1/models/echo:predict"
        return [
            ("GET", f"/users/{escaped(name)}", {}, None),
            ("GET", f"/users/missing-{n}", {}, None),
            ("GET", f"{spare}?market=de", {}, None),
            ("GET", f"{spare}?unlisted=1", {}, None),
            ("GET", spare, {"Accept-Language": "pl"}, None),
            ("POST", "/users", {}, {"name": f"{text}-{n}", "big": 2**70}),
            ("POST", "/users", {}, {"note": text}),
            ("POST", "/users", {}, {"name": f"item-{n}", "again": True}),
            ("POST", "/users", {"Content-Type": "application/json"}, b'{"cut": '),
            ("POST", predict, {}, {"instances": [[n, text]]}),
            ("POST", predict, {}, {"instances": [[n, name], [n + 1, text]]}),
            ("POST", predict, {}, {"instances": [[n, 0.1]], "parameters": {"top": n % 2}}),
            ("POST", predict, {}, {"instances": [[n, "bad"]]}),
            ("DELETE", spare, {}, None),
        ]
