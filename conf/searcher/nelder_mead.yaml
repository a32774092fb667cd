name: nelder_mead
