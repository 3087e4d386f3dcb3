"""The forward port's part in applying settings."""

from collections.abc import Iterable, Mapping

from coalescer.config.addresses import Address
from coalescer.config.settings import Config, Forward
from coalescer.errors import ConfigError
from coalescer.forward.listener import ForwardListener
from coalescer.forward.origins import OriginTable
from coalescer.forward.other_hosts import OtherHosts
from coalescer.forward.router import ForwardRouter
from coalescer.forward.tunnel_rules import TunnelRules
from coalescer.proxy.service import Service
from coalescer.telemetry.logs import log
from coalescer.telemetry.metrics import Metrics
from coalescer.transport.ca.authority import Authority


class ForwardPort:
    """Making one does all that can fail, and `open` the rest."""

    other_hosts: OtherHosts

    def __init__(self, config: Config, settings: Forward) -> None:
        self._limits = config.limits
        self._settings = settings
        self._origins = OriginTable(config.targets.values())
        try:
            self.authority = Authority(settings.ca_dir, self._origins.tls_hosts)
            self.authority.prepare_contexts()
        except ConfigError as error:
            raise ConfigError(f"forward.ca_dir: {error}") from None

    @property
    def url(self) -> str:
        return f"http://{self.other_hosts.listener.address}"

    def open(
        self,
        listener: ForwardListener,
        neighbours: Iterable[Address],
        services: Mapping[str, Service],
        unrouted: Service,
        metrics: Metrics,
    ) -> None:
        rules = TunnelRules(self._settings, listener.address, neighbours)
        self.other_hosts = OtherHosts(self._settings, rules, listener, metrics)
        router = ForwardRouter(self._origins, services, unrouted, self.authority, self.other_hosts)
        listener.configure(self._limits, None, router.handle)
        listener.close_tunnels(unless=rules.permits)
        if self.authority.was_reissued:
            log.warning(
                "authority_reissued",
                hosts=self._origins.tls_hosts,
                detail="The authority has a new certificate, for these hosts. An app that is "
                f"running must load {self.authority.certificate_file.parent} again, or be "
                "restarted, before it calls a host that was added.",
            )
