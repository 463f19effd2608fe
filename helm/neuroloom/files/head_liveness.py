"""The head's liveness probe. It fails if Ray is unhealthy, or if its autoscaler has gone.

KubeRay neither restarts the autoscaler's container nor replaces its pod, which then stays unready.
It does replace a pod whose Ray container has ended, and a failing probe ends that.
"""

import http.client
import socket
import sys
from pathlib import Path

health_port, autoscaler_port, seen = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])

health = http.client.HTTPConnection("127.0.0.1", health_port)
health.request("GET", "/api/healthz")
if health.getresponse().status != 200:
    sys.exit("Ray is not healthy.")

with socket.socket() as probe:
    if probe.connect_ex(("127.0.0.1", autoscaler_port)) == 0:
        seen.touch()
    elif seen.exists():  # otherwise it may still be starting
        sys.exit("Ray's autoscaler has ended.")
