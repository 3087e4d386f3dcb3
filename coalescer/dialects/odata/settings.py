"""The settings that describe an OData server, and noticing when they are wrong."""

import re
from dataclasses import dataclass
from typing import Annotated

from coalescer.dialects.parts import BatchRequest, Decoded
from coalescer.errors import Outcome
from coalescer.messages import Response, media_type
from coalescer.schema import sections, values

_OPTION = values.matching(r"[\w.~-]+", "a custom query option's name, such as sap-client")
_OptionNames = Annotated[
    tuple[str, ...], _OPTION._replace(parse=lambda text: _OPTION.parse(text).lower(), many=True)
]
# How a server turns down a part that it cannot read or route. None of these follows a change.
_REJECTIONS = frozenset({400, 404, 405, 501})
_V2_HEADER = re.compile(rb"(?i)\ndataserviceversion:")


@dataclass(frozen=True)
class ODataOptions:
    service_root: Annotated[
        str | None, values.matching(r"/|(/[!$-.0-9:;=@-~]+)+/?", "a path such as /odata/v4/shop")
    ] = None
    part_urls: Annotated[str, values.choice("relative", "path", "absolute")] = "relative"
    odata_version: Annotated[str, values.choice("4", "2")] = "4"
    stops_on_error: values.Switch = False
    part_query: _OptionNames = ()
    batch_query: _OptionNames = ()


class SettingsTrial:
    """With a wrong setting, a server may accept each batch and turn down the parts in it.

    Such an error is not the caller's. So rejections are doubted until a part that was written in
    the same way has succeeded.
    """

    def __init__(self, options: ODataOptions) -> None:
        if both := sorted({*options.part_query} & {*options.batch_query}):
            raise sections.fail("part_query", f"{both[0]!r} is in `batch_query` too; choose one")
        self._options = options
        self.urls_work = False
        self._writes_work = False

    def doubted(self, batch: BatchRequest, reply: Response, decoded: Decoded) -> list[int]:
        """The parts to ask for directly. None of them has changed anything."""
        if self._writes_work or batch.parts[0].step:
            return []
        rejected, unrun = [], []
        for position, result in decoded.results.items():
            is_read = batch.parts[position].is_read
            if result is Outcome.NOT_RUN:
                unrun.append(position)
            elif not isinstance(result, Response):
                continue
            elif result.status < 400:
                self.urls_work = True
                self._writes_work |= not is_read
            elif result.status in _REJECTIONS or (is_read and result.status == 500):
                rejected.append(position)
        if self.urls_work:
            needs_change_sets = rejected and not self._writes_work and self._is_v2_unsaid(reply)
            writes = [at for at in rejected if not batch.parts[at].is_read]
            rejected = writes if needs_change_sets else []
        return rejected and rejected + unrun

    def likely_cause(self, reply: Response) -> str | None:
        """The rest of a sentence that begins with the batch URL, if a setting may be to blame."""
        options, status = self._options, reply.status
        kind = media_type(reply.header("content-type"))
        is_batch_reply = kind.startswith("multipart/")
        if status == 403 and (reply.header("x-csrf-token") or "").lower() == "required":
            return "needs a CSRF token, so requests that carry no `X-CSRF-Token` cannot be batched"
        if not is_batch_reply and (status in (404, 405, 410, 501) or status < 300):
            return (
                f"is not a batch endpoint (status {status}); "
                "set `service_root` to the path at which the service has its $metadata"
            )
        if not is_batch_reply and status not in (400, 500):
            if options.service_root or status in (413, 429):
                return None
            return f"refuses the batch (status {status}); check `service_root` and the credential"
        urls = "relative" if options.part_urls == "absolute" else "absolute"
        if self._is_v2_unsaid(reply):
            more = "" if self.urls_work else f", and if that is not enough, `part_urls: {urls}`"
            return f"turns down the parts, and answers as OData v2; set `odata_version: 2`{more}"
        mends = [] if self.urls_work else [f"`part_urls: {urls}`"]
        if options.odata_version == "4" and not self._writes_work:
            mends.append("`odata_version: 2` for a v2 or v3 service")
        if not mends:
            return None
        return f"turns down the parts; the service may need {', or '.join(mends)}"

    def _is_v2_unsaid(self, reply: Response) -> bool:
        return self._options.odata_version == "4" and bool(
            reply.status == 202
            or reply.header("dataserviceversion")
            or _V2_HEADER.search(reply.body)
        )


def common_status(batch: BatchRequest, decoded: Decoded, doubted: list[int]) -> int | None:
    """The one status of a batch whose parts are all doubted, if they have only one."""
    if len(doubted) < len(batch.parts):
        return None
    statuses = {each.status for each in decoded.results.values() if isinstance(each, Response)}
    return statuses.pop() if len(statuses) == 1 else None
