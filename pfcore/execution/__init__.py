"""Clusters, tasks and the resumable store. Nothing here is public; `driver.replicate` is the way in."""
