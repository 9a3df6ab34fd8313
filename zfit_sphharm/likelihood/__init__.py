"""The likelihood and its minimum in NumPy alone, so that a worker can run toys without loading TensorFlow."""
