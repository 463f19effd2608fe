"""Twenty runs in an emulated bucket on a cluster of three nodes, each with a fault in mid-task.

Arguments, such as `node server`, choose kinds of fault.
"""

import time
from contextlib import ExitStack

import neuroloom
from loadtests.setting import OPTIONS, conclude, parser_of, scratch
from neuroloom.client import Client
from neuroloom.pipeline.stages import SERVICES
from tests.rigs.buckets import emulated_storage
from tests.rigs.cluster import ray_cluster
from tests.rigs.servers import kill, replicas_among, serving
from tests.support import free_port, results, wait_until

TOKEN = "the-token"
FAULTS = [
    *(("replica", stage) for stage in ("align", "segment", "agglomerate", "morphology")),
    *(("replica", stage) for stage in ("segment", "synapses", "synapses")),
    *(("storage", stage) for stage in ("align", "segment", "agglomerate", "synapses")),
    *(("storage", stage) for stage in ("align", "morphology")),
    *(("node", stage) for stage in ("align", "segment", "synapses", "morphology")),
    *(("server", stage) for stage in ("segment", "agglomerate", "synapses")),
]
TINY_FAULTS = [("replica", "align"), ("storage", "align")]


class Site:
    """A cluster with a server on it, and the ways to hurt them."""

    def __init__(self, folder, emulator, bucket):
        self._folder, self._proxy, self._bucket = folder, emulator.proxy, bucket
        self.port, self._stack = free_port(), ExitStack()

    def start(self, nodes=2):
        self._cluster = self._stack.enter_context(ray_cluster())
        for _ in range(nodes):
            self._cluster.add_node(1)
        words = ["--ray-address", self._cluster.address, "--root", self._bucket, "--workers", 1]
        # As in the chart, the services stay off the head, whose loss is the server's fault.
        (config := self._folder / "server.yaml").write_text("cpu_resource: cpu_worker")
        words += ["--config", config]
        environment = self._cluster.environment | {"NEUROLOOM_TOKEN": TOKEN}
        started = serving(self._folder, *words, port=self.port, **environment)
        self._server = self._stack.enter_context(started)

    def stop(self):
        self._stack.close()

    def is_in_mid_task(self, service):
        metrics = self._server.metrics()
        has_replica = metrics.get(("neuroloom_replicas", service, "running"))
        return has_replica and metrics["neuroloom_tasks_in_flight", service]

    def hurt(self, kind, service):
        if kind == "replica":
            (replica,) = replicas_among(self._cluster.processes(), service)
            kill([replica])
        elif kind == "storage":
            self._proxy.fault_rate = 0.1
        elif kind == "node":
            (node,) = (n for n in self._cluster.nodes if replicas_among(n.processes(), service))
            node.kill()
            self._cluster.add_node(1)
        else:
            kill([self._server.process, *self._cluster.processes()])
            self._server.process.wait()
            self.stop()
            self.start()

    def heal(self):
        self._proxy.fault_rate = 0


def disturbed_run(site, client, images, out, kind, stage, options):
    client.submit(images, out, **options)
    if (kind, stage) != ("storage", "align"):  # on a warm server this stage may end unseen
        wait_until(lambda: site.is_in_mid_task(SERVICES[stage]), 300, pause=0.1)
    site.hurt(kind, SERVICES[stage])
    started = time.monotonic()
    ended = client.watch(out)
    site.heal()
    return ended, time.monotonic() - started


def main(kinds, tiny):
    faults = [f for f in (TINY_FAULTS if tiny else FAULTS) if f[0] in kinds or not kinds]
    if not faults:
        raise SystemExit(f"There is no fault of the kind {kinds[0]} at this size.")
    options = OPTIONS | {"until": "align" if tiny else None}
    with scratch(tiny) as folder, emulated_storage() as emulator:
        bucket, local = emulator.new_bucket(), folder / "tissue/images.npy"
        neuroloom.run(local, folder / "undisturbed", **options)
        expected, equal = results(folder / "undisturbed"), 0
        images = emulator.upload(local, f"{bucket}/images.npy")
        site = Site(folder, emulator, bucket)
        try:
            site.start(1 if tiny else 2)
            with Client(f"localhost:{site.port}", token=TOKEN) as client:
                for number, (kind, stage) in enumerate(faults):
                    out = f"{bucket}/run-{number}"
                    run, seconds = disturbed_run(site, client, images, out, kind, stage, options)
                    same = run.state == "done" and emulator.results(out) == expected
                    equal += same
                    outcome = "equal" if same else f"DIFFERENT: {run.error}"
                    print(f"{kind} in {stage}: {run.state} {seconds:.0f} s later, {outcome}")
        finally:
            site.stop()
        print("Storage faults:", {name: n for name, n in emulator.proxy.injected.items() if name})
    conclude(equal == len(faults), f"{equal} of {len(faults)} results equal the undisturbed one")


if __name__ == "__main__":
    parser = parser_of(__doc__)
    parser.add_argument("kinds", nargs="*")
    main(**vars(parser.parse_args()))
