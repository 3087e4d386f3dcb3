"""A team's own service, with bulk endpoints of each kind that the `bulk` dialect describes.

GET  /users/{id}                   one user
GET  /users?ids=a,b                the users that exist, in reverse order; or ?ids=a&ids=b
POST /users/batchGet               the same, for {"ids": [...]}
POST /users                        creates a user
POST /users/batchCreate            creates all of {"users": [...]} or none; in order
POST /v1/models/{model}:predict    a prediction for each of {"instances": [...]}
"""

import json
from urllib.parse import parse_qsl, quote

from .faults import FOREIGN_ID
from .messages import Headers, Operation, Refusal, Reply, Result, digest, json_reply, to_json
from .server import Emulator


class BulkEmulator(Emulator):
    matches_by_position = True

    def __init__(self, tls=None):
        super().__init__(tls)
        self.is_atomic = True  # or else batchCreate stops at a bad user, and keeps those before
        self.fails_on_a_miss = False  # with a 404 for the whole lookup

    def add_user(self, name):
        self.store[name] = {"id": name, "name": name}

    def is_batch(self, call):
        return call.path in ("/users/batchGet", "/users/batchCreate")

    def unpack(self, call):
        is_lookup = call.path == "/users/batchGet"
        member, body = "ids" if is_lookup else "users", call.json_object() or {}
        self.require(call.media_type == "application/json", "a bulk call is JSON")
        self.require([*body] == [member] and body[member], f"a bulk call holds only `{member}`")
        items, query = body[member], call.target.removeprefix(call.path)
        if not is_lookup:
            return [Operation("POST", "/users", Headers(), to_json(i), call=call) for i in items]
        self.require(len({*items}) == len(items), "each id comes once")
        targets = {name: f"/users/{quote(name, safe='')}{query}" for name in items}
        return [Operation("GET", t, Headers(), b"", call=call, id=n) for n, t in targets.items()]

    def run_parts(self, call, parts):
        for part in parts:
            part.credential = self.credential_of(part)
            self.authorize(part)
        # An array has no place for one item's 429, so the whole call gets it.
        waits = {part: wait for part in parts if (wait := self.throttle(part)) is not None}
        if waits:
            self.throttled += waits
            wait = max(waits.values())
            headers = {"Retry-After": wait} if wait else {}
            raise Refusal(self.error(429, "TooManyRequests", "Slow down.", headers))
        self.spend(parts)
        if self.is_atomic:
            for part in parts:
                if part.method == "POST":
                    self._check_new_user(part.json_object())
        results = []
        for part in parts:
            try:
                reply = self.execute(part)
            except Refusal:
                if part.method == "POST" or self.fails_on_a_miss:
                    raise
                continue
            part.status = reply.status
            self.ledger.append(part)
            results.append(Result(part.id, reply))
        return results

    def pack(self, call, results):
        users = [json.loads(result.reply.body) for result in results]
        if call.path == "/users/batchCreate":
            return json_reply(201, {"users": users})
        for user, result in zip(users, results, strict=True):
            if result.id == FOREIGN_ID:
                user["id"] = FOREIGN_ID
        return self._list_of(users)

    def run_single(self, call):
        try:
            if not call.path.endswith(":predict"):
                self.spend([call])
                return super().run_single(call)
            # Kept out of the ledger, which is to be the same however the rows are joined.
            self.authenticate(call)
            return self._predict(call)
        except Refusal as refusal:
            return refusal.reply

    def execute(self, operation):
        match operation.method, operation.segments:
            case "GET", ["users", name]:
                return json_reply(200, self._user(name, operation))
            case "GET", ["users"]:
                pairs = parse_qsl(operation.target.partition("?")[2])
                names = [name for key, value in pairs if key == "ids" for name in value.split(",")]
                names = [name for name in names if name in self.store or self.fails_on_a_miss]
                return self._list_of([self._user(name, operation) for name in names])
            case "POST", ["users"]:
                user = self._check_new_user(operation.json_object())
                self.store[user["name"]] = {"id": user["name"], **user}
                return json_reply(201, self.store[user["name"]])
            case "DELETE", ["users", name]:
                del self.store[self._user(name, operation)["id"]]
                return Reply(204)
        return self.fail(404, "NoRoute", "There is no such call.")

    def _user(self, name, request):
        if name not in self.store:
            self.fail(404, "NoUser", f"There is no user {name}.")
        settings = {key: value for key, value in request.query.items() if key != "ids"}
        if language := request.call.headers.get("accept-language"):
            settings["language"] = language
        return {**self.store[name], **settings}

    def _list_of(self, users):
        headers = {"ETag": f'"{digest(users)}"', "X-Total-Count": str(len(users))}
        return json_reply(200, {"users": users[::-1]}, headers)

    def _check_new_user(self, user):
        if user is None or not isinstance(user.get("name"), str):
            self.fail(400, "BadUser", f"A user needs a name: {user}")
        if user["name"] in self.store:
            self.fail(409, "Taken", f"There is a user {user['name']} already.")
        return user

    def _predict(self, call):
        """A row's prediction is the row, with its numbers as they were written."""
        try:
            body = json.loads(call.body, parse_int=str, parse_float=str)
            rows = [*body.pop("instances")]
        except (ValueError, KeyError, TypeError, AttributeError):
            self.fail(400, "BadBody", "Expected instances.")
        if "bad" in json.dumps(rows):
            self.fail(500, "BadRow", f"Cannot predict {rows}.")
        rows = [row for row in rows if row != "dropped"]
        if len(rows) > 1:
            rows = self.rearrange([[None, None] if row == "overflows" else row for row in rows])
        return json_reply(200, {"model": call.segments[-1], "predictions": rows, **body})
