"""KServe with small models. Run with KServe's own Python: serve_kserve.py PORT."""

import sys

import kserve
import uvicorn
from kserve.errors import InferenceError
from kserve.utils.utils import get_predict_input, get_predict_response
from sklearn.datasets import load_iris
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression


class LoopbackConfig(uvicorn.Config):
    """KServe has no setting for its address, and would listen on all of them."""

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **{**settings, "host": "127.0.0.1"})


class Probabilities(kserve.Model):
    def __init__(self, name, classifier):
        super().__init__(name)
        self.classifier = classifier.fit(*load_iris(return_X_y=True))
        self.ready = True

    def predict(self, payload, headers=None):
        try:
            probabilities = self.classifier.predict_proba(get_predict_input(payload))
        except (ValueError, TypeError) as error:
            raise InferenceError(str(error)) from error
        return get_predict_response(payload, probabilities, self.name)


class Echo(kserve.Model):
    """It copies the request's `id` into its reply, as many models do."""

    def __init__(self):
        super().__init__("echo")
        self.ready = True

    def predict(self, payload, headers=None):
        sent = payload.inputs[0]
        output = kserve.InferOutput("y", [*sent.shape], sent.datatype, sent.data)
        return kserve.InferResponse(payload.id, self.name, [output])


if __name__ == "__main__":
    uvicorn.Config = LoopbackConfig
    models = [
        Probabilities("forest", RandomForestClassifier(100, random_state=1)),
        Probabilities("linear", LogisticRegression(max_iter=1000)),
        Echo(),
    ]
    kserve.ModelServer(http_port=int(sys.argv[1]), enable_grpc=False).start(models)
