"""Loads exports as TF Serving does, in a process that has neither XLA nor keras_drgp, and answers requests.

python stock_server.py requests.pickle answers.pickle
"""

import ctypes
import pickle
import sys
from pathlib import Path

sys.modules["keras_drgp"] = None

import tensorflow as tf  # noqa: E402
from tensorflow.core.protobuf import saved_model_pb2  # noqa: E402
from tensorflow_serving.apis import prediction_log_pb2  # noqa: E402

for library in Path(tf.__file__).parent.glob("libtensorflow_cc.*"):  # where a wheel has none, `needs_xla` must do
    getattr(ctypes.CDLL(str(library)), "_ZN10tensorflow21DisableXlaCompilationEv", lambda: None)()


def needs_xla(folder):
    graph = saved_model_pb2.SavedModel.FromString(Path(folder, "saved_model.pb").read_bytes()).meta_graphs[0].graph_def
    return any(each.attr["_XlaMustCompile"].b for each in (*graph.node, *graph.library.function))


def answers(folder, requests):
    assert not needs_xla(folder)
    with tf.Graph().as_default(), tf.compat.v1.Session() as session:
        signatures = tf.compat.v1.saved_model.load(session, ["serve"], folder).signature_def

        def ask(name, inputs):
            assert set(inputs) == set(signatures[name].inputs), "the server requires every input"
            feeds = {signatures[name].inputs[key].name: value for key, value in inputs.items()}
            return session.run({key: each.name for key, each in signatures[name].outputs.items()}, feeds)

        warmed = []
        for record in tf.compat.v1.io.tf_record_iterator(f"{folder}/assets.extra/tf_serving_warmup_requests"):
            request = prediction_log_pb2.PredictionLog.FromString(record).predict_log.request
            ask(request.model_spec.signature_name, {key: tf.make_ndarray(x) for key, x in request.inputs.items()})
            warmed.append(request.model_spec.signature_name)
        found = []
        for name, inputs in requests:  # the name of a state stands for the last one that was returned under it
            given = {
                k: next(f[v] for f in reversed(found) if v in f) if isinstance(v, str) else v for k, v in inputs.items()
            }
            found.append(ask(name, given))
        return warmed, found


if __name__ == "__main__":
    asked = pickle.loads(Path(sys.argv[1]).read_bytes())
    Path(sys.argv[2]).write_bytes(pickle.dumps({folder: answers(folder, each) for folder, each in asked.items()}))
