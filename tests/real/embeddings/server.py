"""llama.cpp's server with a small embeddings model. `setup.sh` installs both."""

from contextlib import AbstractContextManager
from pathlib import Path

from tests.real.launch import TOOLS, Running, launch

PYTHON = TOOLS / "embeddings/bin/python"
MODEL = TOOLS / "embeddings/all-MiniLM-L6-v2.gguf"
# On any number in a vector of length 1. Inputs that run together are summed in another order.
TOLERANCE = 1e-3  # the largest difference seen on llama.cpp is below 1e-4


def llama_cpp() -> AbstractContextManager[Running]:
    script = Path(__file__).with_name("serve.py")
    return launch(PYTHON, script, MODEL, ready_path="/health")
