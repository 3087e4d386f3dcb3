"""The batch protocols. A new one is a module here and a line below; `base` says what it owes."""

from coalescer.dialects.arangodb.multipart import ArangoDb
from coalescer.dialects.arm import Arm
from coalescer.dialects.azure_blob.dialect import AzureBlob
from coalescer.dialects.base import Dialect
from coalescer.dialects.bulk.dialect import Bulk
from coalescer.dialects.dataverse import Dataverse
from coalescer.dialects.embeddings.dialect import Embeddings
from coalescer.dialects.graph import Graph
from coalescer.dialects.json_rpc.dialect import JsonRpc
from coalescer.dialects.odata.dialect import OData
from coalescer.dialects.open_inference.dialect import OpenInference

DIALECTS: dict[str, type[Dialect]] = {
    "graph": Graph,
    "arm": Arm,
    "dataverse": Dataverse,
    "odata": OData,
    "azure-blob": AzureBlob,
    "arangodb": ArangoDb,
    "bulk": Bulk,
    "embeddings": Embeddings,
    "json-rpc": JsonRpc,
    "open-inference": OpenInference,
}
