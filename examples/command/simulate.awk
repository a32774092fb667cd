BEGIN { print "drag=" (angle - 12) ^ 2 + 1 / fins + fins / 16 }
