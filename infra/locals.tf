locals {
  region               = regex("^(.+)-[a-z]$", var.zone)[0]
  operator_namespace   = "kuberay"
  monitoring_namespace = "monitoring"
  image_repository     = "${local.region}-docker.pkg.dev/${var.project}/${google_artifact_registry_repository.images.repository_id}/neuroloom"

  # What GKE leaves to pods, less a margin for the file system and for the node's other pods.
  cpu_disk_kept_back = 0.1 * var.cpu_disk_gb + min(0.35 * var.cpu_disk_gb + 6, 100)
  cpu_pod_disk_gib   = floor(0.95 * var.cpu_disk_gb - local.cpu_disk_kept_back - 5)
}
