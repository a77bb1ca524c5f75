"""A network as a cluster of containers: Compose, Swarm and Kubernetes files, and `up` and `down`."""
