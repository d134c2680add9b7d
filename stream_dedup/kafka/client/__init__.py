"""Talking to a cluster, over aiokafka's connections and requests, with a deadline on every wait.

aiokafka's own producer cannot commit offsets with a group's generation, say which record was
refused or tell of throttling, and its consumer stops for good at a record that it cannot decode. So
the few requests that fetch and produce are made here. Its consumer still does group membership.
"""
