name: hord
