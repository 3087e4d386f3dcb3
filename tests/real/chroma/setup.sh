#!/usr/bin/env bash
# Installs Chroma into .tools/chroma.
set -euo pipefail
cd "$(dirname "$0")/../../.."
home=.tools/chroma

[ -x $home/bin/pip ] || .venv/bin/python -m venv $home
$home/bin/pip install --quiet --no-compile --requirement tests/real/chroma/requirements.txt
