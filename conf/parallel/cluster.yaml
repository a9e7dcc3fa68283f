kind: cluster
address: ???  # Of a dask scheduler, whose workers see the same files.
threads: 1
timeout: 600
