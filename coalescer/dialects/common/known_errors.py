"""The exact errors with which named servers refuse a call before they run any of it.

Add an error only after reading that the server does no work first, and say where that was read.
"""

import re

# The JSON-RPC code or HTTP status, and a pattern for the whole message.
_ERRORS = (
    # geth, rpc/handler.go
    (-32600, r"batch too large"),
    # Erigon, rpc/handler.go; older releases in rpc/server.go, with the other code
    (-32600, r"batch limit \d+ exceeded \(can increase by --rpc\.batch\.limit\)\. .*"),
    (-32000, r"batch limit \d+ exceeded \(can increase by --rpc\.batch\.limit\)\. .*"),
    # Besu, RpcErrorType.java
    (-32005, r"Number of requests exceeds max batch size"),
    # Nethermind, JsonRpcProcessor.cs. The second is for each call that it skips.
    (-32005, r"Batch size limit exceeded"),
    (-32005, r"MaxBatchResponseBodySize of \d+KB exceeded"),
    # jsonrpsee, types/src/error.rs. Its "The batch response was too large" follows the work.
    (-32010, r"The batch request was too large"),
    (-32005, r"Batched requests are not supported by this server"),
    (-32007, r"Request is too big"),
    # Hedera's JSON-RPC relay, JsonRpcError.ts
    (-32203, r"(?:\[Request ID: \S+\] )?Batch request amount \d+ exceeds max \d+"),
    (-32007, r"(?:\[Request ID: \S+\] )?Method \S+ is not permitted as part of batch requests"),
    # Base's public node and Alchemy, as their users report them
    (-32014, r"maximum \d+ calls in 1 batch"),
    (429, r"Your app has exceeded its compute units per second capacity\b.*"),
    # WordPress, class-wp-rest-server.php: the `code` of one result
    (400, r"rest_batch_not_allowed"),
    # nginx, ngx_http_special_response.c
    (413, r".*<title>413 Request Entity Too Large</title>.*"),
)
_LONGEST_MESSAGE = 1000


def is_listed(code: int, message: str) -> bool:
    return len(message) <= _LONGEST_MESSAGE and any(
        code == listed and re.fullmatch(pattern, message, re.DOTALL) for listed, pattern in _ERRORS
    )
