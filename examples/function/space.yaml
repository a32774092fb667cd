C: {low: 1e-2, high: 1e3, log: true, start: 1}
gamma: {low: 1e-5, high: 1e-1, log: true}
kernel: [rbf, poly]
degree: {type: int, low: 2, high: 4, when: {kernel: poly}}
