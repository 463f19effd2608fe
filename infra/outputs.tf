output "chart_values" {
  description = "A values file for helm/neuroloom."
  value = templatefile("${path.module}/values/neuroloom.yaml.tftpl", {
    bucket               = google_storage_bucket.data.name
    image_repository     = local.image_repository
    service_account      = var.name
    system_pool          = google_container_node_pool.system.name
    cpu_pool             = google_container_node_pool.cpu.name
    cpu_taint            = google_container_node_pool.cpu.node_config[0].taint[0].key
    cpu_pod_disk_gib     = local.cpu_pod_disk_gib
    gpu_pool             = google_container_node_pool.gpu.name
    max_cpu_nodes        = var.max_cpu_nodes
    max_gpu_nodes        = var.max_gpu_nodes
    operator_namespace   = helm_release.kuberay.namespace
    monitoring_namespace = helm_release.monitoring.namespace
  })
}

output "namespace" {
  description = "Install the chart here: the bucket is granted to no other namespace."
  value       = var.name
}

output "bucket" {
  description = "For images, models and runs."
  value       = google_storage_bucket.data.url
}

output "image_repository" {
  description = "Push the images here."
  value       = local.image_repository
}

output "credentials_command" {
  description = "Points kubectl and helm at the cluster."
  value       = "gcloud container clusters get-credentials ${google_container_cluster.main.name} --project ${var.project} --location ${var.zone} --dns-endpoint"
}
