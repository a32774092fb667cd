name: nomad
