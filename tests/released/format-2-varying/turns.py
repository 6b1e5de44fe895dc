# turns.py
def H(k):
    return [[1, 0]] if k % 2 else [[0, 1]]
