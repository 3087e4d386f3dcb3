"""A target, other hosts, and copies of a client that call them at once."""

import shlex

import trustme
import yaml

from tests.emulators.workloads import WORKLOADS
from tests.support.forwarding import environment, finish, run_command, server_tls
from tests.support.origin import Origin, reply

COPIES = 2
WINDOW = {"mode": "fixed", "max_wait": "20s", "max_requests": COPIES}


class Scene:
    def __init__(self, authority, folder, servers):
        self._authority, self._servers, self.folder = authority, servers, folder
        self.roots = folder / "own.pem"
        authority.cert_pem.write_to_path(self.roots)

    def target(self, host, scheme="https"):
        """Start the upstream, and return its URL under the target's `host`."""
        tls = server_tls(self._authority, "127.0.0.1", host) if scheme == "https" else None
        self.up = self._servers.enter_context(WORKLOADS["graph"].emulator(tls=tls))
        target = {"dialect": "graph", "upstream": self.up.url, "host": host, "window": WINDOW}
        target |= {"ca_file": str(self.roots)} if tls else {}
        (self.folder / "c.yaml").write_text(yaml.safe_dump({"targets": {"api": target}}))
        return self.up.url.replace("127.0.0.1", host)

    def other_hosts(self):
        """One under the client's own root, one under a stranger's, and one with no TLS."""
        authorities = self._authority, trustme.CA()
        contexts = [*(server_tls(each, "localhost") for each in authorities), None]
        hosts = [Origin(lambda _: reply(body=b"other"), tls) for tls in contexts]
        urls = [self._servers.enter_context(host).url for host in hosts]
        return [url.replace("127.0.0.1", "localhost") for url in urls]

    def copies(self, client, target, *others):
        """A command whose copies each read an item of their own, and then call `others`."""
        command = [*map(str, client.command(self.folder))]
        lines = (
            f"{shlex.join([*command, f'{target}/v1.0/users/item-{n}', *others])} >{n}.out &"
            for n in range(COPIES)
        )
        return "sh", "-c", f"{' '.join(lines)} wait; cat ?.out"

    def directly(self, command, **variables):
        # The machine's own would hide a missing mend.
        env = {k: v for k, v in environment().items() if "CERT" not in k and "_CA" not in k}
        env |= {name: str(value) for name, value in {"HOME": self.folder, **variables}.items()}
        done = finish(command, env, cwd=self.folder)
        print(done.stderr)
        return done.stdout.splitlines()

    def under_run(self, command, *flags, **variables):
        self.up.calls.clear()
        wrapped = run_command("--config", "c.yaml", *flags, "--", *command)
        return self.directly(wrapped, **variables)

    @property
    def batch_sizes(self):
        """By the upstream's log. A call that is no batch has 0."""
        return [len(call.parts) for call in self.up.calls]
