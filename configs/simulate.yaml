defaults:
  - common
  - runner: local
  - _self_

study: ???  # the study file; its levels declare the simulators
levels: null  # names of the levels to run, such as [50m]; all that have a simulator by default
trust_finished: false  # keep finished runs even though templates or model files have changed
out: outputs/simulate  # gets runs.csv; the runs go where the study says
# runner.workers=4  runs at once; by default one per core
# runner.timeout=600  seconds after which a run is ended
# runner.retries=1  further attempts at a run that fails
# runner.address=tcp://HOST:8786  use this running dask scheduler
# runner=slurm runner.workers=50 runner.job.walltime=4:00:00  queue jobs, each with a worker
