"""MLServer with models of the iris data. Run with MLServer's own Python: serve_mlserver.py PORT.

`forest-batched` is the same forest behind MLServer's own batcher. `summary` and `table` are in
odd_models.py.
"""

import json
import os
import shutil
import socket
import sys
from pathlib import Path

import joblib
from sklearn.datasets import load_iris
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression


def add_model(name, classifier, **settings):
    Path(name).mkdir()
    joblib.dump(classifier.fit(*load_iris(return_X_y=True)), f"{name}/model.joblib")
    settings |= {"name": name, "implementation": "mlserver_sklearn.SKLearnModel"}
    settings["parameters"] = {"uri": "./model.joblib", "version": "1"}
    Path(name, "model-settings.json").write_text(json.dumps(settings))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


forest = RandomForestClassifier(100, random_state=1)
add_model("linear", LogisticRegression(max_iter=1000))
add_model("forest", forest)
add_model("forest-batched", forest, max_batch_size=32, max_batch_time=0.01)
for name in ("summary", "table"):
    Path(name).mkdir()
    shutil.copy(Path(__file__).with_name("odd_models.py"), name)
    settings = {"name": name, "implementation": f"odd_models.{name.title()}"}
    Path(name, "model-settings.json").write_text(json.dumps(settings))
server = {
    "host": "127.0.0.1",
    "http_port": int(sys.argv[1]),
    "grpc_port": free_port(),
    "metrics_endpoint": None,
    "parallel_workers": 0,
    "debug": False,
}
Path("settings.json").write_text(json.dumps(server))
os.execvp("mlserver", ["mlserver", "start", "."])
