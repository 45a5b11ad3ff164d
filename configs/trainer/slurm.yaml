# srun hebblightning run RECIPE --config trainer/slurm
# One task for each GPU. docs/scaling.md has the batch script.
trainer:
  accelerator: cuda
  strategy: ddp
  devices: ${oc.decode:${oc.env:SLURM_NTASKS_PER_NODE,1}}
  num_nodes: ${oc.decode:${oc.env:SLURM_NNODES,1}}
  plugins:
    # SLURM requeues the job, and the same command resumes from the run's own checkpoint.
    - {class_path: lightning.pytorch.plugins.environments.SLURMEnvironment, auto_requeue: false}
