# The published protocol: the experiment's protocols.paper.
name: paper
