# A private Ray on loopback, started and stopped by the run.
name: local
cpus: null
gpus: null
