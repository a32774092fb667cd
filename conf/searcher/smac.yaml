name: smac
