# paper if trials get a GPU, else cpu.
name: auto
