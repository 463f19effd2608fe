variable "project" {
  description = "The id of a Google Cloud project with billing enabled."
  type        = string
}

variable "zone" {
  description = "Where the cluster runs. It must offer gpu_type. The bucket and the registry take its region."
  type        = string
  default     = "us-central1-a"

  validation {
    condition     = can(regex("^[a-z]+-[a-z]+[0-9]+-[a-z]$", var.zone))
    error_message = "Give a zone, such as us-central1-a, and not a region."
  }
}

variable "name" {
  description = "Names the cluster, its network, the registry, and the chart's namespace and service account."
  type        = string
  default     = "neuroloom"

  validation {
    condition     = can(regex("^[a-z][a-z0-9-]{1,20}[a-z0-9]$", var.name))
    error_message = "Use 3 to 22 lower-case letters, digits and hyphens."
  }
}

variable "bucket" {
  description = "The name of the bucket to create. PROJECT-NAME by default."
  type        = string
  default     = null
}

variable "soft_delete_days" {
  description = "How long deleted and replaced objects can be restored, and are billed."
  type        = number
  default     = 0

  validation {
    condition     = var.soft_delete_days == 0 || (var.soft_delete_days >= 7 && var.soft_delete_days <= 90)
    error_message = "Give 0, or 7 to 90."
  }
}

variable "cpu_machine_type" {
  description = "A node must hold one pod of the chart's workers.cpu."
  type        = string
  default     = "n2-standard-8"
}

variable "cpu_disk_gb" {
  description = "A CPU node's disk, which holds its pod's copies of tables. GKE keeps back about half."
  type        = number
  default     = 300

  validation {
    condition     = var.cpu_disk_gb >= 100
    error_message = "Give 100 or more."
  }
}

variable "max_cpu_nodes" {
  description = "Also limits the chart's CPU pods."
  type        = number
  default     = 8
}

variable "gpu_machine_type" {
  description = "A node must hold one pod of the chart's workers.gpu, and take one GPU of gpu_type."
  type        = string
  default     = "g2-standard-8"
}

variable "gpu_type" {
  description = "A Compute Engine accelerator type."
  type        = string
  default     = "nvidia-l4"
}

variable "max_gpu_nodes" {
  description = "Also limits the chart's GPU pods."
  type        = number
  default     = 8
}

variable "spot_cpus" {
  description = "Whether CPU workers run on Spot VMs."
  type        = bool
  default     = false
}

variable "spot_gpus" {
  description = "Whether GPU workers run on Spot VMs. A lost node costs only the tasks in flight."
  type        = bool
  default     = true
}

variable "deletion_protection" {
  description = "Set to false, and apply, before destroying the cluster."
  type        = bool
  default     = true
}
