# Holds the Ray head, KubeRay and the monitoring. An upgrade needs room for a second head.
resource "google_container_node_pool" "system" {
  name               = "system"
  cluster            = google_container_cluster.main.id
  initial_node_count = 1

  autoscaling {
    min_node_count = 1
    max_node_count = 3
  }

  node_config {
    machine_type    = "e2-standard-4"
    service_account = google_service_account.nodes.email
    oauth_scopes    = ["https://www.googleapis.com/auth/cloud-platform"]

    workload_metadata_config {
      mode = "GKE_METADATA"
    }
  }
}

resource "google_container_node_pool" "cpu" {
  name               = "cpu"
  cluster            = google_container_cluster.main.id
  initial_node_count = 0

  autoscaling {
    min_node_count = 0
    max_node_count = var.max_cpu_nodes
  }

  node_config {
    machine_type    = var.cpu_machine_type
    spot            = var.spot_cpus
    disk_size_gb    = var.cpu_disk_gb
    service_account = google_service_account.nodes.email
    oauth_scopes    = ["https://www.googleapis.com/auth/cloud-platform"]

    workload_metadata_config {
      mode = "GKE_METADATA"
    }

    # Any other pod that settled here would keep the pool from zero.
    taint {
      key    = "neuroloom/worker"
      value  = "cpu"
      effect = "NO_SCHEDULE"
    }
  }
}

resource "google_container_node_pool" "gpu" {
  name               = "gpu"
  cluster            = google_container_cluster.main.id
  initial_node_count = 0

  autoscaling {
    min_node_count = 0
    max_node_count = var.max_gpu_nodes
  }

  node_config {
    machine_type    = var.gpu_machine_type
    spot            = var.spot_gpus
    disk_type       = "pd-balanced"
    service_account = google_service_account.nodes.email
    oauth_scopes    = ["https://www.googleapis.com/auth/cloud-platform"]

    workload_metadata_config {
      mode = "GKE_METADATA"
    }

    guest_accelerator {
      type  = var.gpu_type
      count = 1

      # The CUDA libraries come with PyTorch, and may be newer than the default driver.
      gpu_driver_installation_config {
        gpu_driver_version = "LATEST"
      }
    }
  }

  # GKE taints GPU nodes with nvidia.com/gpu only if the cluster already has a pool without GPUs.
  depends_on = [google_container_node_pool.system]
}
