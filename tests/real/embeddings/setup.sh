#!/usr/bin/env bash
# Installs llama.cpp's server, a small model for it and the openai client into .tools/embeddings.
set -euo pipefail
cd "$(dirname "$0")/../../.."
here=tests/real/embeddings home=.tools/embeddings
model=$home/all-MiniLM-L6-v2.gguf

[ -x $home/bin/pip ] || .venv/bin/python -m venv $home
$home/bin/pip install --quiet --requirement $here/requirements.txt
[ -f $model ] || HF_HUB_DISABLE_TELEMETRY=1 $home/bin/python $here/convert_model.py $model
