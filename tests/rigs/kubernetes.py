"""A real Kubernetes API server and its etcd, on loopback. No operator or kubelet runs."""

import json
import os
import secrets
import subprocess
from contextlib import ExitStack, contextmanager, suppress

import requests

from tests.deployment.manifests import CRD_SCHEMAS
from tests.support import free_port, wait_until
from tests.tools import tool

_ANYTHING = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
_GROUPS = {
    "RayService": "ray.io",
    "RayCluster": "ray.io",
    "PodMonitor": "monitoring.coreos.com",
    "PrometheusRule": "monitoring.coreos.com",
}


class Kubernetes:
    def __init__(self, folder, port, token):
        self.url, self.kubeconfig = f"https://127.0.0.1:{port}", folder / "kubeconfig"
        self._authority = str(folder / "apiserver.crt")
        self._session = requests.Session()
        self._session.trust_env = False
        self._session.headers["Authorization"] = f"Bearer {token}"
        cluster = {"server": self.url, "certificate-authority": self._authority}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "here",
            "contexts": [{"name": "here", "context": {"cluster": "c", "user": "u"}}],
            "clusters": [{"name": "c", "cluster": cluster}],
            "users": [{"name": "u", "user": {"token": token}}],
        }
        self.kubeconfig.write_text(json.dumps(config))

    def request(self, method, path, body=None, **query):
        response = self._send(method, path, body, query)
        assert response.ok, response.text
        return response.json()

    def answers(self, path):
        with suppress(OSError):  # also while its certificate is still to be written
            return self._send("GET", path, None, {}).ok
        return False

    def helm(self, *words, values=None):
        environment = os.environ | {"KUBECONFIG": str(self.kubeconfig), "no_proxy": "*"}
        return subprocess.run(
            [tool("helm"), *words, "--values", "-"],
            input=json.dumps(values or {}),
            env=environment,
            capture_output=True,
            text=True,
        )

    def install_crds(self):
        for kind, group in _GROUPS.items():
            plural = f"{kind.lower()}s"
            version = {"name": "v1", "served": True, "storage": True}
            version |= {
                "schema": {"openAPIV3Schema": _schema(kind)},
                "subresources": {"status": {}},
            }
            spec = {"group": group, "scope": "Namespaced", "versions": [version]}
            spec["names"] = {"kind": kind, "plural": plural}
            crd = {"metadata": {"name": f"{plural}.{group}"}, "spec": spec}
            self.request("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", crd)
            wait_until(lambda: self.answers(f"/apis/{group}/v1/{plural}"), pause=0.1)  # noqa: B023

    def _send(self, method, path, body, query):
        return self._session.request(
            method, self.url + path, params=query, json=body, verify=self._authority, timeout=60
        )


def _schema(kind):
    """The real one, if it is at hand. Without it, lists are still atomic, as in KubeRay's."""
    file = CRD_SCHEMAS / f"{kind.lower()}.json"
    return json.loads(file.read_text()) if file.is_file() else _ANYTHING


@contextmanager
def api_server(folder):
    port, token = free_port(), secrets.token_hex(16)
    store, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    key = folder / "accounts.key"
    subprocess.run([tool("openssl"), "genrsa", "-out", key], check=True, capture_output=True)
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    etcd = [
        *(tool("etcd"), f"--data-dir={folder}/etcd", f"--initial-cluster=default={peer}"),
        *(f"--listen-client-urls={store}", f"--advertise-client-urls={store}"),
        *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
    ]
    server = [
        *(tool("kube-apiserver"), f"--etcd-servers={store}", f"--cert-dir={folder}"),
        *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", f"--secure-port={port}"),
        *("--endpoint-reconciler-type=none", "--service-cluster-ip-range=10.0.0.0/24"),
        *(f"--token-auth-file={folder}/tokens.csv", "--authorization-mode=RBAC"),
        *(f"--service-account-key-file={key}", f"--service-account-signing-key-file={key}"),
        f"--service-account-issuer=https://127.0.0.1:{port}",
    ]
    with ExitStack() as stack:
        log, started = stack.enter_context((folder / "log").open("w")), []
        for words in (etcd, server):
            started.append(stack.enter_context(subprocess.Popen(words, stdout=log, stderr=log)))
            stack.callback(started[-1].kill)
        kubernetes = Kubernetes(folder, port, token)

        def is_ready():
            assert all(p.poll() is None for p in started), (folder / "log").read_text()[-3000:]
            return kubernetes.answers("/readyz")

        wait_until(is_ready, pause=0.2)
        kubernetes.install_crds()
        yield kubernetes
