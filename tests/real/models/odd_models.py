"""MLServer models whose replies can mislead a batcher. They run in MLServer's own Python."""

import numpy
import pandas
from mlserver import MLModel
from mlserver.codecs import NumpyCodec, PandasCodec
from mlserver.types import InferenceResponse


def numbers_in(payload):
    return [int(value) for value in NumpyCodec.decode_input(payload.inputs[0]).flat]


class Summary(MLModel):
    """Its one output has the shape [3], whatever the rows."""

    async def predict(self, payload):
        values = numbers_in(payload)
        summary = numpy.array([min(values), max(values), sum(values)])
        output = NumpyCodec.encode_output("summary", summary)
        output.shape = [3]
        return InferenceResponse(model_name=self.name, outputs=[output])


class Table(MLModel):
    """pandas picks each column's type. Row 1 has a null, and row 2 a label that is no text."""

    async def predict(self, payload):
        rows = [
            {
                "account": None if n == 1 else 9007199254741000 + n,
                "label": n if n == 2 else f"label-{n}",
            }
            for n in numbers_in(payload)
        ]
        table = pandas.DataFrame(rows).astype({"label": object})  # MLServer lacks pandas' `str`
        return PandasCodec.encode_response(self.name, table, use_bytes=False)
