# The cluster that `sbatch launch.sh` starts. Its nodes see the same files.
name: attach
address: null
shared_files: true
