"""Denoises a TIFF stack by keeping its top principal components, from NumPy's SVD.

python numpy_denoise.py INPUT RANK OUTPUT
"""

import sys

import numpy as np
import tifffile

if __name__ == "__main__":
    source, rank, out = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    stack = tifffile.imread(source)
    rows = stack.reshape(len(stack), -1).astype(np.float32)
    mean = rows.mean(axis=0)
    u, s, vt = np.linalg.svd(rows - mean, full_matrices=False)
    tifffile.imwrite(out, ((u[:, :rank] * s[:rank]) @ vt[:rank] + mean).reshape(stack.shape))
