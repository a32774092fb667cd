name: gp_lp
