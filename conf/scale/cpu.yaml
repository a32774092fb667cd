# Fewer images, epochs and evaluations: the experiment's protocols.cpu.
name: cpu
