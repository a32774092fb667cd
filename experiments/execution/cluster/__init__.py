"""Starting a Ray cluster, or joining one."""
