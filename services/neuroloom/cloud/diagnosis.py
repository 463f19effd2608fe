"""Why a pod is pending or crashing, from its status and its events."""

from __future__ import annotations

from dataclasses import dataclass

from neuroloom.cloud.api import Resource
from neuroloom.cloud.release import RAY_CONTAINER
from neuroloom.cloud.text import excerpt

_IMAGE_ERRORS = {"ErrImagePull", "ImagePullBackOff", "InvalidImageName", "ErrImageNeverPull"}


@dataclass(frozen=True)
class Problem:
    """What is wrong with a pod, and how to fix it. `evidence` is Kubernetes' own message."""

    cause: str
    remedy: str
    evidence: str = ""


def diagnose(pod: Resource, events: list[Resource]) -> Problem | None:
    """Returns the pod's problem, if it has one. `events` are the pod's own, oldest first."""
    status = pod["status"]
    if "deletionTimestamp" in pod["metadata"]:
        return None
    if status.get("phase") == "Failed" and status.get("reason"):
        return _ended_by_node(status)
    if not pod["spec"].get("nodeName"):
        return _unscheduled(pod, events)
    for container in container_statuses(pod):
        if container["name"] == "autoscaler" and "terminated" in container.get("state", {}):
            return _autoscaler_ended(pod, container["state"]["terminated"])
        if problem := _cannot_start(container) or _crashed(pod, container):
            return problem
    if status.get("phase") == "Pending":
        return _starting(pod, events)
    # Only the head is checked: KubeRay calls a healthy worker unready if it has no Serve proxy.
    if is_head(pod) and condition(pod, "Ready").get("status") != "True":
        return Problem(
            "The head is not ready, so calls are not served.",
            f"If this lasts over a few minutes, read `neuroloom cloud logs --pod {_name(pod)}`.",
            _said(_latest(events, "Unhealthy")),
        )
    return None


def is_head(pod: Resource) -> bool:
    return pod["metadata"]["labels"].get("ray.io/node-type") == "head"


def condition(resource: Resource, kind: str) -> Resource:
    conditions = resource.get("status", {}).get("conditions", [])
    return next((found for found in conditions if found["type"] == kind), {})


def container_statuses(pod: Resource) -> list[Resource]:
    status = pod["status"]
    return status.get("initContainerStatuses", []) + status.get("containerStatuses", [])


def _ended_by_node(status: Resource) -> Problem:
    if status["reason"] == "Evicted":
        return Problem(
            "It was evicted for lack of memory or disk.",
            "KubeRay replaces it. If it recurs, give the group's pods more in the chart's values.",
            _said(status),
        )
    return Problem(
        "Its node ended it, as happens when a spot machine is taken back.",
        "None is needed: KubeRay replaces it, and its tasks are retried.",
        _said(status),
    )


def _autoscaler_ended(pod: Resource, ended: Resource) -> Problem:
    where = f"-n {pod['metadata']['namespace']} {_name(pod)}"
    return Problem(
        "Ray's autoscaler has ended, so the head gets no calls and no worker is added or removed.",
        f"Save `kubectl logs {where} -c autoscaler`. If the head is not replaced within three "
        f"minutes, run `kubectl delete pod {where}`. Runs carry on.",
        excerpt(f"{ended.get('reason')}, with exit code {ended.get('exitCode')}"),
    )


def _unscheduled(pod: Resource, events: list[Resource]) -> Problem:
    latest = _latest(events, "TriggeredScaleUp", "NotTriggerScaleUp", "FailedScaleUp")
    said = _said(latest)
    refused = latest.get("reason") == "NotTriggerScaleUp" and "backoff" not in said
    # After a failure the autoscaler backs off and tries again. Neither event names the cause.
    if not refused and (failure := _latest(events, "FailedScaleUp")):
        return _no_node_added(_said(failure))
    if "backoff" in said:
        return _no_node_added(said)
    if refused and ("max node group size" in said or "max cluster" in said):
        return Problem(
            "Its node pool has reached its largest size.",
            "Raise the pool's limit in Terraform, or lower the group's with "
            "`neuroloom cloud scale`.",
            said,
        )
    if latest.get("reason") == "TriggeredScaleUp":
        return Problem("A node is being started for it.", "Wait a few minutes.", said)
    scheduling = condition(pod, "PodScheduled")
    if refused or scheduling.get("reason") == "Unschedulable":
        return Problem(
            "It fits on no node, and " + ("on no new one." if refused else "none is being added."),
            "Check that an autoscaled node pool has the CPUs, memory and GPUs that the group asks "
            "for in the chart's values, and matches its node selector and tolerations.",
            said or _said(scheduling),
        )
    return Problem("It has not been given a node yet.", "Wait a minute.", _said(scheduling))


def _no_node_added(said: str) -> Problem:
    if "quota" in said.lower():
        return Problem(
            "No node could be added: the project's quota is used up.",
            "Ask for more under IAM & Admin > Quotas. GPUs count against the region's quota for "
            "their type, and against the one for all regions.",
            said,
        )
    if "out of resources" in said.lower():
        return Problem(
            "No node could be added: the zone has run out of such machines.",
            "The autoscaler keeps trying. If it lasts, give the node pool more zones, another GPU "
            "type, or on-demand instead of spot machines.",
            said,
        )
    return Problem(
        "No node could be added.",
        "The cluster autoscaler's log in Cloud Logging gives the reason.",
        said,
    )


def _cannot_start(container: Resource) -> Problem | None:
    waiting = container.get("state", {}).get("waiting", {})
    reason, said = waiting.get("reason"), _said(waiting)
    if reason in _IMAGE_ERRORS:
        return Problem(
            f"The image {excerpt(container['image'])} cannot be pulled.",
            "Check its name and tag in the chart's values, that it was pushed, and that the "
            "nodes' service account may read the registry.",
            said,
        )
    if reason in ("CreateContainerConfigError", "CreateContainerError", "RunContainerError"):
        return _missing_secret(said) or Problem(
            f"Container {container['name']} cannot be started.",
            "Correct the image or the chart's values, and run `helm upgrade`.",
            said,
        )
    return None


def _missing_secret(said: str) -> Problem | None:
    lower = said.lower()
    if "secret" not in lower or not any(
        words in lower for words in ("not found", "couldn't find key", "non-existent")
    ):
        return None
    return Problem(
        "A Secret that it needs, or a key of it, is missing.",
        "Create it in the release's namespace; the pod then starts by itself.",
        said,
    )


def _crashed(pod: Resource, container: Resource) -> Problem | None:
    state, name = container.get("state", {}), container["name"]
    ended = state.get("terminated") or container.get("lastState", {}).get("terminated", {})
    evidence = excerpt(f"exit code {ended.get('exitCode')} at {ended.get('finishedAt')}")
    if ended.get("reason") == "OOMKilled":
        return Problem(
            f"Container {name} ran out of memory and was killed.",
            "Give its pods more memory in the chart's values"
            + ("." if is_head(pod) else ", or submit runs with a smaller --block-size."),
            evidence,
        )
    looping = state.get("waiting", {}).get("reason") == "CrashLoopBackOff"
    if not looping and not state.get("terminated", {}).get("exitCode"):
        return None
    command = f"neuroloom cloud logs --pod {_name(pod)}"
    if name != RAY_CONTAINER:
        command = f"kubectl logs -n {pod['metadata']['namespace']} {_name(pod)} -c {name}"
    return Problem(
        f"Container {name} {'keeps crashing' if looping else 'has crashed'}.",
        f"Read its last lines with `{command}`.",
        evidence,
    )


def _starting(pod: Resource, events: list[Resource]) -> Problem:
    latest = _latest(events, "FailedMount", "FailedCreatePodSandBox", "Pulling", "Pulled")
    said = _said(latest)
    if latest.get("reason", "").startswith("Failed"):
        return _missing_secret(said) or Problem(
            "Its node cannot set up its volumes or its network.",
            "Supply what the message names, or delete the pod to have it replaced.",
            said,
        )
    if any(
        container["name"] == "wait-gcs-ready" and "running" in container.get("state", {})
        for container in container_statuses(pod)
    ):
        return Problem(
            "It is waiting for the head.",
            "If the head is ready, check that no NetworkPolicy keeps workers from reaching it.",
        )
    return Problem("It is starting.", "Wait: a new node has to pull the image first.", said)


def _latest(events: list[Resource], *reasons: str) -> Resource:
    return next((event for event in reversed(events) if event.get("reason") in reasons), {})


def _said(source: Resource) -> str:
    return excerpt(source.get("message") or "")


def _name(pod: Resource) -> str:
    return pod["metadata"]["name"]
