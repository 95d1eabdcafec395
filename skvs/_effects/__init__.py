"""Averages and effects of any skvs estimator, in the units and the containers of its caller."""
