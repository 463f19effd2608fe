"""A client that knows only the .proto files: calls each service in turn and prints the stages done.

Usage: python own_client.py STUBS_FOLDER ADDRESS TOKEN IMAGES RUN
"""

import sys
import types
from importlib import import_module

import grpc

stubs, address, token, images, run = sys.argv[1:]
# The generated package takes the place of the installed one.
sys.modules["neuroloom"] = types.ModuleType("neuroloom")
sys.modules["neuroloom"].__path__ = [f"{stubs}/neuroloom"]

inputs = {
    "images_uri": images,
    "voxel_size": {"x_nm": 6, "y_nm": 6, "z_nm": 30},
    "block_size": {"x": 128, "y": 128, "z": 12},
    "aligned": True,
}
with grpc.insecure_channel(address) as channel:
    for file, service, method, fields in [
        ("aligner", "Aligner", "Align", {"inputs": inputs}),
        ("segmenter", "Segmenter", "Segment", {}),
        ("agglomerator", "Agglomerator", "Agglomerate", {}),
        ("synapse_detector", "SynapseDetector", "DetectSynapses", {}),
        ("classifier", "Classifier", "Classify", {}),  # which traces the cells first
        ("connectome", "Connectome", "BuildConnectome", {}),
        ("pipeline", "Pipeline", "Run", {"inputs": inputs}),
    ]:
        messages = import_module(f"neuroloom.v1.{file}_pb2")
        stub = getattr(import_module(f"neuroloom.v1.{file}_pb2_grpc"), f"{service}ServiceStub")
        request = getattr(messages, f"{method}Request")(run_uri=run, **fields)
        call = getattr(stub(channel), method)
        *_, last = call(request, metadata=[("authorization", f"Bearer {token}")])
        done = import_module("neuroloom.v1.common_pb2").STAGE_STATE_DONE
        print(sum(stage.state == done for stage in last.status.stages))
