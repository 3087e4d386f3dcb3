"""Triton with one model on its Python backend. Run with Triton's own Python: serve.py PORT.

The model takes up to 8 rows of four numbers and a note. It fails the call for a negative number.
"""

import importlib.util
import os
import shutil
import sys
import sysconfig
from pathlib import Path

CONFIG = """
backend: "python"
max_batch_size: 8
input {name: "x" data_type: TYPE_FP32 dims: 4}
input {name: "note" data_type: TYPE_STRING dims: 1}
output {name: "squares" data_type: TYPE_FP32 dims: [2, 2]}
output {name: "echo" data_type: TYPE_STRING dims: 1}
instance_group {kind: KIND_CPU}
"""
MODEL = """
import triton_python_backend_utils as triton

class TritonPythonModel:
    def execute(self, requests):
        return [*map(self.answer, requests)]

    def answer(self, request):
        x, note = (triton.get_input_tensor_by_name(request, n).as_numpy() for n in ("x", "note"))
        if (x < 0).any():
            return triton.InferenceResponse(error=triton.TritonError(f"negative: {x.tolist()}"))
        outputs = {"squares": (x * x).reshape(-1, 2, 2), "echo": note}
        return triton.InferenceResponse([triton.Tensor(*each) for each in outputs.items()])
"""

Path("models/forest/1").mkdir(parents=True)
Path("models/forest/config.pbtxt").write_text(CONFIG)
Path("models/forest/1/model.py").write_text(MODEL)

# The wheel has a build of the backend's launcher for each version of Python.
home = Path(importlib.util.find_spec("pytriton").origin).with_name("tritonserver")
stubs = home / "python_backend_stubs" / sysconfig.get_python_version()
shutil.copy(stubs / "triton_python_backend_stub", home / "backends/python")
os.environ["LD_LIBRARY_PATH"] = sysconfig.get_config_var("LIBDIR")
os.environ["PYTHONPATH"] = sysconfig.get_path("purelib")
server = home / "bin/tritonserver"
options = [
    *("--model-repository=models", f"--backend-directory={home / 'backends'}"),
    *("--http-address=127.0.0.1", f"--http-port={sys.argv[1]}"),
    *("--allow-grpc=false", "--allow-metrics=false"),
]
os.execv(server, [server, *options])
