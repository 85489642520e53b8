"""Stage 5, labels: one label for each category, cluster and group, however it is spelled."""
