angle: {low: 0.0, high: 45.0}
fins: {type: int, low: 1, high: 8}
