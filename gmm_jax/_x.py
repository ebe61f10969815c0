import os
P={}
def X(k,d):
    return P[k] if k in P else float(os.environ.get(k,d))
