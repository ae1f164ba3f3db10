"""What options add to the plain filter: rows of the cloud, kernels, and steps of the loop.

The NumPy filter in `pfcore.algorithms.particle` defines each. A filter without them holds no trace of them.
"""
