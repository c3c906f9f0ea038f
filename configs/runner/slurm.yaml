defaults:
  - local
  - _self_

name: slurm
workers: 10  # jobs in the queue at once
job:  # add any other key of dask-jobqueue as +runner.job.KEY=VALUE
  cores: 1  # runs at once in each job
  memory: 4GB
  walltime: "01:00:00"
  queue: null
  account: null
  interface: null  # the network that workers reach this machine by, such as ib0
