import thalweg as tw


def main(C, gamma, kernel, degree=3):
    for epoch in range(1, 11):
        tw.report(loss=(C - 3) ** 2 + gamma + 1 / epoch)
