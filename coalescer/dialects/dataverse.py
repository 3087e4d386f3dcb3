"""Microsoft Dataverse: OData with versioned roots, impersonation and file columns."""

import math
import re
from collections.abc import Mapping
from typing import ClassVar

from coalescer.dialects.base import NoOptions
from coalescer.dialects.common import replies
from coalescer.dialects.odata.dialect import OData
from coalescer.dialects.odata.settings import ODataOptions
from coalescer.dialects.parts import Direct, HeaderClass, Reason
from coalescer.messages import Request
from coalescer.schema.values import Rate


class Dataverse(OData):
    options_type: ClassVar[type] = NoOptions
    methods = OData.methods - {"MERGE"}
    default_in_flight = 48  # Dataverse serves 52 calls per user at once; direct ones need room
    default_pace = Rate(6000, 300)  # per user; a batch counts once
    throttles_calls = True
    longest_trusted_wait = math.inf  # a call that comes early prolongs the wait
    header_classes: ClassVar[Mapping[str, HeaderClass]] = {
        **OData.header_classes,
        "accept-language": HeaderClass.PART,
        "odata-version": HeaderClass.PART,
        "odata-maxversion": HeaderClass.PART,
        # Impersonation works on the batch request only, and is silently ignored in a change set.
        "mscrmcallerid": HeaderClass.BATCH,
        "callerobjectid": HeaderClass.BATCH,
        "consistency": HeaderClass.BOTH,
        "isolation": HeaderClass.DIRECT,
        "odata-isolation": HeaderClass.DIRECT,
        "x-ms-file-name": HeaderClass.DIRECT,
        "x-ms-transfer-mode": HeaderClass.DIRECT,
        "content-range": HeaderClass.DIRECT,
    }
    _one_line_bodies = False
    _raw = re.compile(
        r"[/?&](?:(?:\$metadata|\$value|entityimage|(?:up|down)loadblock)(?:[/?(]|$)"
        r"|size=full|sessiontoken=|x-ms-file-name=)"
    )

    _call_headers = replies.CallHeaders(
        copied=(
            *("x-ms-dop-hint", "x-ms-service-request-id", "req_id"),
            "x-ms-ratelimit-burst-remaining-xrm-requests",
            "x-ms-ratelimit-time-remaining-xrm-requests",
        ),
        echoed=("x-ms-client-request-id",),
    )

    def __init__(self, origin: str, base_path: str, options: object) -> None:
        super().__init__(origin, base_path, ODataOptions(part_urls="path"))
        # The host and the headers pick the context, and there is no setting to get wrong.
        self._query = self._trial = None
        mount = re.split(r"/api(?:/data(?:/|$)|$)", base_path)[0]
        self._versioned_root = re.compile(re.escape(mount) + r"/api/data/v[0-9]\.[0-9]/")

    def classify(self, lower_name: str) -> HeaderClass:
        if lower_name.startswith("mscrm."):
            return HeaderClass.BOTH
        return super().classify(lower_name)

    def locate(self, request: Request) -> str | Direct:
        root = self._versioned_root.match(request.path)
        if root is None:
            return Direct(Reason.PATH, "the path is not under /api/data/v9.x/")
        return root[0] + "$batch"
