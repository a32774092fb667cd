# No Ray: one trial after another in this process, for objectives that take less time than a remote call.
name: none
