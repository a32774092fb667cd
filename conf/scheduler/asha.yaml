# Ray's ASHA. After grace, grace * reduction, ... epochs, only the best 1 / reduction go on.
name: asha
grace: 1
reduction: 3
