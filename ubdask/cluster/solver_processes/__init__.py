"""Hosts: long-lived child processes in which a worker's tasks run.

A solver in a host can hold the GIL, crash, hang or start processes without harm to the worker, which watches it and
can end it. Each host has a working directory of its own.

There a solver prints to the worker's standard error, and cannot call `distributed.get_worker()`. A cluster with
`processes=False` has no hosts, unless the solver has a timeout.
"""
