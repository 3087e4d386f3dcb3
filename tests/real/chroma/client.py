"""Makes the `chromadb` client's queries at once. Reads a port and a list of vectors, as JSON."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import chromadb

port, vectors = json.load(sys.stdin)
client = chromadb.HttpClient(
    "127.0.0.1", port, settings=chromadb.Settings(anonymized_telemetry=False)
)
collection = client.get_collection("notes", embedding_function=None)

with ThreadPoolExecutor(len(vectors)) as pool:
    results = pool.map(lambda vector: collection.query([vector], n_results=2), vectors)
    json.dump(list(results), sys.stdout)
