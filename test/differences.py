"""Finite differences, to check Jacobians against."""

import numpy as np
from scipy.spatial.transform import Rotation


def numerical(function, size, step=1e-5):
    return np.column_stack([np.ravel(function(d) - function(-d)) / (2 * step) for d in step * np.eye(size)])


def difference(pose, base):
    return np.append(pose.position - base.position, Rotation.from_matrix(pose.rotation @ base.rotation.T).as_rotvec())
