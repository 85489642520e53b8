"""Stage 3, layout: which cells hold the categories, the clusters, the groups and the order."""
