"""Running a vendor's client, which lives in a venv of its own."""

import json
import subprocess


def run_client(python, *arguments, given=None):
    """The JSON that the program prints. `given` goes to its input."""
    done = subprocess.run(
        [python, *arguments], input=json.dumps(given), capture_output=True, text=True, timeout=150
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
