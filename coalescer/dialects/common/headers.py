"""The class of each request header, where a dialect does not say otherwise."""

from coalescer.dialects.parts import HeaderClass
from coalescer.messages import METHOD_OVERRIDES

_NAMES = {
    HeaderClass.DROPPED: "accept-encoding content-length expect priority",
    HeaderClass.TRACE: """
        user-agent traceparent tracestate baggage b3 uber-trace-id sentry-trace newrelic
        x-amzn-trace-id x-cloud-trace-context x-ot-span-context request-id request-context
        correlation-context x-request-id x-correlation-id client-request-id
        return-client-request-id x-ms-client-request-id x-ms-return-client-request-id
        x-ms-correlation-id x-ms-correlation-request-id x-ms-useragent x-ms-user-agent
        x-ms-client-session-id x-ms-request-id x-ms-request-root-id ms-cv correlation-id
        x-correlationid x-vcap-request-id x-client-trace-id x-trace-id x-span-id x-trace
        elastic-apm-traceparent x-dynatrace singularityheader sw8 sw8-correlation sw8-x
        x-honeycomb-trace grpc-trace-bin jaeger-debug-id jaeger-baggage sap-passport
        x-envoy-attempt-count x-envoy-expected-rq-timeout-ms x-request-start x-queue-start
    """,
    HeaderClass.PART: """
        accept accept-charset accept-language cache-control pragma content-type content-language
        date prefer if-match if-none-match if-modified-since if-unmodified-since
        odata-version odata-maxversion
    """,
    HeaderClass.BATCH: "authorization cookie",
    # `Origin` asks for CORS headers, which a service puts on the batch request only.
    HeaderClass.DIRECT: """
        range if-range origin max-forwards content-encoding content-md5 content-digest digest
        content-transfer-encoding dpop signature signature-input
    """,
}
_CLASSES = {name: kind for kind, names in _NAMES.items() for name in names.split()}
_CLASSES |= dict.fromkeys(METHOD_OVERRIDES, HeaderClass.DIRECT)
TRACE_HEADERS = frozenset(_NAMES[HeaderClass.TRACE].split())
_TRACE_PREFIXES = (
    *("x-b3-", "x-datadog-", "x-dynatrace-", "x-instana-", "x-newrelic-"),
    *("ot-tracer-", "ot-baggage-", "uberctx-", "pinpoint-"),
)


def usual_class(lower_name: str) -> HeaderClass:
    default = HeaderClass.TRACE if lower_name.startswith(_TRACE_PREFIXES) else HeaderClass.UNKNOWN
    return _CLASSES.get(lower_name, default)
