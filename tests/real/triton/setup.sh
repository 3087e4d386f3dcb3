#!/usr/bin/env bash
# Installs Triton and its client into .tools/triton.
set -euo pipefail
cd "$(dirname "$0")/../../.."
home=.tools/triton

[ -x $home/bin/pip ] || .venv/bin/python -m venv $home
$home/bin/pip install --quiet --no-compile --requirement tests/real/triton/requirements.txt
