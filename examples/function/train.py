from sklearn.datasets import load_digits
from sklearn.model_selection import cross_val_score
from sklearn.svm import SVC


def main(params):
    x, y = load_digits(return_X_y=True)
    return {"accuracy": cross_val_score(SVC(**params), x, y, cv=3).mean()}
