# Online if you are logged in, and otherwise offline.
name: wandb
mode: auto
project: null
entity: null
run_per_trial: false
