name: lhs
