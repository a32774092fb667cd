name: scbo
