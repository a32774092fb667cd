# paper if Ray has a GPU, else cpu.
name: auto
