"""KServe, MLServer and MLflow, each with scikit-learn models. `setup.sh` installs them."""

from contextlib import AbstractContextManager
from pathlib import Path

from tests.real.launch import TOOLS, Running, launch

PREDICT = "/v1/models/forest:predict"
INFER = "/v2/models/forest/infer"


def kserve() -> AbstractContextManager[Running]:
    script = Path(__file__).with_name("serve_kserve.py")
    return launch(TOOLS / "kserve/bin/python", script, ready_path="/v1/models/forest")


def mlserver() -> AbstractContextManager[Running]:
    script = Path(__file__).with_name("serve_mlserver.py")
    return launch(TOOLS / "mlserver/bin/python", script, ready_path="/v2/health/ready")


def mlflow(model: str) -> AbstractContextManager[Running]:
    return launch(
        TOOLS / "mlflow/bin/mlflow",
        *("models", "serve", "--model-uri", TOOLS / "mlflow/models" / model),
        *("--env-manager", "local", "--host", "127.0.0.1", "--port"),
        ready_path="/ping",
    )
