#!/usr/bin/env bash
# Installs the vendors' Node clients, unless that is done already.
set -euo pipefail
cd "$(dirname "$0")/../../.."
PATH="$PWD/.venv/bin:$PATH"

packages=(
  @azure/arm-resources@8.0.0
  @azure/storage-blob@12.34.0
  @microsoft/microsoft-graph-client@3.0.7
  arangojs@10.4.0
  axios@1.13.2
  dynamics-web-api@2.5.0
)
folder=.tools/node-clients

[ "$(cat "$folder/installed.txt" 2>/dev/null)" = "${packages[*]}" ] && exit
mkdir -p "$folder"
npm install --prefix "$folder" --save-exact --no-package-lock --ignore-scripts --no-audit \
  --no-fund --loglevel=error "${packages[@]}"
echo "${packages[*]}" >"$folder/installed.txt"
