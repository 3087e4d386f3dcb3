#!/usr/bin/env bash
# Installs KServe, MLflow and MLServer, and trains MLflow's models. Steps that are done are skipped.
set -euo pipefail
cd "$(dirname "$0")/../../.."
here=tests/real/models
export DO_NOT_TRACK=1 MLFLOW_DISABLE_TELEMETRY=true

for server in kserve mlflow mlserver; do
  venv=.tools/$server
  cmp -s "$here/$server.txt" "$venv/installed.txt" && continue
  [ -x "$venv/bin/pip" ] || .venv/bin/python -m venv "$venv"
  "$venv/bin/python" -m pip install --quiet --no-compile --requirement "$here/$server.txt"
  rm -rf "$venv/models"
  cp "$here/$server.txt" "$venv/installed.txt"
done

models=.tools/mlflow/models
if ! cmp -s "$here/save_mlflow_models.py" "$models/saved_by.py"; then
  rm -rf "$models"
  .tools/mlflow/bin/python "$here/save_mlflow_models.py" "$models"
  cp "$here/save_mlflow_models.py" "$models/saved_by.py"
fi
