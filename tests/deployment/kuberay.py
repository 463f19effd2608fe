"""What KubeRay's operator and a kubelet write, as far as Helm and `neuroloom cloud` see it."""

import copy
from decimal import Decimal

from kubernetes.utils import parse_quantity

OPERATOR = {"fieldManager": "kuberay-operator"}


class Operator:
    def __init__(self, kubernetes, namespace, release):
        self._api, self._namespace, self._release = kubernetes, namespace, release
        self._ray = f"/apis/ray.io/v1/namespaces/{namespace}"
        self._service = f"{self._ray}/rayservices/{release}"

    def ray_service(self):
        return self._api.request("GET", self._service)

    def ray_cluster(self):
        return self._api.request("GET", f"{self._ray}/rayclusters/{self._release}-a")

    def add_finalizer(self):
        """It replaces the whole object with what its Go types make of it."""
        service = self.ray_service()
        service["metadata"]["finalizers"] = ["ray.io/rayservice-finalizer"]
        cluster = service["spec"]["rayClusterConfig"]
        for group in cluster["workerGroupSpecs"]:
            group.setdefault("scaleStrategy", {})
        for group in [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]:
            for container in group["template"]["spec"]["containers"]:
                container["env"] = [{k: v for k, v in e.items() if v} for e in container["env"]]
                requests = container["resources"]["requests"]
                requests["cpu"] = _canonical(parse_quantity(requests["cpu"]))
        self._api.request("PUT", self._service, service, **OPERATOR)

    def start_cluster(self):
        service, name = self.ray_service(), f"{self._release}-a"
        cluster = {"apiVersion": "ray.io/v1", "kind": "RayCluster", "metadata": {"name": name}}
        cluster["spec"] = service["spec"]["rayClusterConfig"]
        self._api.request("POST", f"{self._ray}/rayclusters", cluster, **OPERATOR)
        ready = {"type": "Ready", "status": "True", "reason": "NonZeroServeEndpoints"}
        ready |= {"message": "", "lastTransitionTime": "2026-01-01T10:00:00Z"}
        applications = {"neuroloom": {"status": "RUNNING"}}
        active = {"rayClusterName": name, "applicationStatuses": applications}
        service["status"] = {"conditions": [ready], "activeServiceStatus": active}
        self._api.request("PUT", f"{self._service}/status", service, **OPERATOR)

    def create_pod(self, group, status):
        """It gets no node, so the API server has no address to which it could pass a request."""
        spec = self.ray_cluster()["spec"]
        groups = {found["groupName"]: found for found in spec["workerGroupSpecs"]}
        pod = copy.deepcopy(groups.get(group, spec["headGroupSpec"])["template"])
        pod["metadata"]["name"] = f"{group}-1"
        pod["metadata"]["labels"] |= {
            "ray.io/cluster": f"{self._release}-a",
            "ray.io/group": group,
            "ray.io/node-type": "head" if group == "head" else "worker",
        }
        pods = f"/api/v1/namespaces/{self._namespace}/pods"
        pod = self._api.request("POST", pods, pod)
        pod["status"] |= status
        self._api.request("PUT", f"{pods}/{group}-1/status", pod)


def _canonical(cores: Decimal):
    return str(int(cores)) if cores % 1 == 0 else f"{int(cores * 1000)}m"
