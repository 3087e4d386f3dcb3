#!/usr/bin/env bash
# Installs conda-forge's Ollama into .tools/ollama. Its model is that of tests/real/embeddings.
set -euo pipefail
cd "$(dirname "$0")/../../.."

tests/real/embeddings/setup.sh
[ ! -x .tools/ollama/bin/ollama ] || exit 0
if ! command -v micromamba >/dev/null; then
  echo "Please install micromamba, which fetches Ollama from conda-forge." >&2
  exit 1
fi
micromamba create --quiet --yes --prefix "$PWD/.tools/ollama" --channel conda-forge \
  'ollama=0.24.0=cpu*'
