"""Which query options of an OData request concern its part, and which its whole batch."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

from coalescer.dialects.parts import Direct, Reason

# A service reads these once per HTTP call, to pick the tenant, the company, the language or the
# schema. In a part alone they are ignored, and a write lands in the default one.
_CONTEXT = frozenset(
    {
        *("sap-client", "sap-language", "sap-locale", "saml2", "spnego"),
        *("company", "tenant", "$schemaversion", "api-version"),
    }
)
# OData 4.01 lets a system option go without its `$`.
_PER_PART = frozenset(
    {
        *("filter", "select", "expand", "orderby", "top", "skip", "count", "search", "format"),
        *("apply", "compute", "skiptoken", "deltatoken"),
        *("cross-company", "search-focus", "sap-valid-at", "sap-valid-from", "sap-valid-to"),
    }
)
_COMMON_OPTIONS = re.compile(
    r"(?:(?:\$|%24)(?:select|filter|expand|orderby|top|skip|count|format)=[^&]*+&?)++"
)
_UNKNOWN = Direct(
    Reason.QUERY,
    "it has a custom query option, which the service might ignore in a part",
    "part_query",
)


class QueryRules:
    def __init__(self, per_part: Iterable[str], per_batch: Iterable[str]) -> None:
        self._per_part = _PER_PART.union(per_part)
        self._context = _CONTEXT.difference(per_part).union(per_batch)

    def check(self, query: str) -> Direct | None:
        if not query or _COMMON_OPTIONS.fullmatch(query):
            return None
        names = (name for name, _ in _options(query) if not name.startswith(("$", "@")))
        return _UNKNOWN if {*names} - self._per_part - self._context else None

    def context_of(self, query: str) -> str:
        """The query for the batch URL, with its `?`. The options stay in the part as well."""
        if _COMMON_OPTIONS.fullmatch(query):
            return ""
        context = [option for option in _options(query) if option[0] in self._context]
        context.sort(key=lambda option: option[0])  # the values of a repeated one keep their order
        return "?" + "&".join(pair for _, pair in context) if context else ""


def _options(query: str) -> list[tuple[str, str]]:
    """Each option's name in lower case, and the option as it was written."""
    return [(unquote(pair.partition("=")[0]).lower(), pair) for pair in query.split("&") if pair]
