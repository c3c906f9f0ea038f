name: local
workers: null  # runs at once; by default one per core
timeout: null  # seconds after which a run is ended
retries: 1  # further attempts at a run that fails
address: null  # a running dask scheduler to use, such as tcp://HOST:8786
