#!/usr/bin/env bash
# Installs fastapi-jsonrpc into .tools/fastapi-jsonrpc.
set -euo pipefail
cd "$(dirname "$0")/../../.."
home=.tools/fastapi-jsonrpc

[ -x $home/bin/pip ] || .venv/bin/python -m venv $home
$home/bin/pip install --quiet --no-compile --requirement tests/real/fastapi_jsonrpc/requirements.txt
