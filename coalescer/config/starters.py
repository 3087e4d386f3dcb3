"""The example configs, and which of them suit a product that someone names.

`examples` is a link to the repository's config/, and a wheel holds the files behind it. To add an
example, put a file there. The first sentence of its opening comment is its line in the list.
"""

import difflib
import itertools
import re
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).with_name("examples")

# Products, in lower case and with no punctuation, by the example or the dialect to start from. An
# example's own name needs no entry. A name here does not mean that the product was tested.
_PRODUCTS = {
    "embeddings": """
        openai azureopenai gemini mistral voyage voyageai jina together openrouter ollama vllm
        llamacpp litellm lmstudio localai tei textembeddingsinference
    """,
    "open-inference": "kserve kservev2 triton nvidiatriton mlserver seldon openvino ovms oip v2",
    "kserve": "kservev1 kfserving tfserving tensorflowserving torchserve",
    "bulk": "rest http json custom generic fastapi flask django bentoml rayserve sklearn",
    "text-embeddings-inference": "tei huggingface",
    "chroma": "chromadb",
    "couchdb": "couch pouchdb cloudant",
    "json-rpc": "rpc eth ethereum evm web3 geth erigon anvil infura alchemy solana bitcoin",
    "graph": """
        msgraph microsoftgraph microsoft365 m365 office365 o365 entra entraid azuread outlook
        teams onedrive intune
    """,
    "dataverse": "dynamics dynamics365 d365 crm powerapps powerplatform cds",
    "odata": "sap s4hana successfactors businesscentral odatav2 odatav4",
    "arm": "azure azurerm azureresourcemanager resourcemanager",
    "azure-blob": "azure blob blobs blobstorage azurestorage azureblobstorage azurite",
    "arangodb": "arango",
}


class Starter(NamedTuple):
    name: str
    text: str

    @property
    def summary(self) -> str:
        comment = itertools.takewhile(lambda line: line.startswith("#"), self.text.splitlines())
        return re.split(r"\.(?: |$)", " ".join(line.lstrip("# ") for line in comment))[0]

    @property
    def dialects(self) -> list[str]:
        return re.findall(r"(?m)^ +dialect: ([\w-]+)", self.text)


def load() -> dict[str, Starter]:
    paths = sorted(FOLDER.glob("*.yaml"), key=lambda path: path.stem)
    return {path.stem: Starter(path.stem, path.read_text(encoding="utf-8")) for path in paths}


def suited_to(word: str) -> list[Starter]:
    """The examples for a product or an example of this name, or of one that is spelt much alike."""
    starters = load()
    by_word = {_plain(name): [starter] for name, starter in starters.items()}
    for name, products in _PRODUCTS.items():
        of_dialect = (each for each in starters.values() if each.dialects == [name])
        if starter := starters.get(name) or next(of_dialect, None):
            for product in products.split():
                by_word.setdefault(product, []).append(starter)
    close = difflib.get_close_matches(_plain(word), by_word, n=1, cutoff=0.85)
    return by_word[close[0]] if close else []


def dialect_hint(word: str) -> str:
    """To follow the error for a dialect that does not exist. Empty if no product has that name."""
    commands: dict[str, str] = {}
    for starter in suited_to(word):
        if len(starter.dialects) == 1:
            commands.setdefault(starter.dialects[0], f"`coalescer init {starter.name}`")
    if not commands:
        return ""
    names = " or ".join(map(repr, commands))
    return (
        f" Did you mean {names}? For a config to start from, run {' or '.join(commands.values())}."
    )


def init_command(dialect: str) -> str:
    """The command that prints a starter config for `dialect`, or else lists them all."""
    return f"coalescer init {dialect}" if dialect in load() else "coalescer init"


def _plain(word: str) -> str:
    return re.sub("[^a-z0-9]", "", word.lower())
