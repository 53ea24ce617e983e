"""A small neural network in NumPy alone, for the demos that learn a subgrid model."""

import itertools

import numpy as np

BATCH, RATE, MOMENTA = 256, 4e-3, (0.9, 0.999)


class Network:
    """Dense layers with rectifiers, between inputs and outputs that are scaled to the size 1."""

    def __init__(self, inputs, outputs, widths, rng):
        self._rng, self._input_size, self._output_size = rng, inputs.std(), outputs.std()
        self._inputs, self._outputs = inputs / self._input_size, outputs / self._output_size
        sizes = itertools.pairwise([inputs.shape[1], *widths, outputs.shape[1]])
        # The last row of each matrix holds the biases.
        self._layers = [np.vstack([rng.normal(0, m**-0.5, (m, n)), np.zeros(n)]) for m, n in sizes]

    def __call__(self, inputs):
        return self._activations(inputs / self._input_size)[-1] * self._output_size

    def train(self, steps):
        """Lower the mean squared error by Adam's method, and return the relative error that is left."""
        means, squares = ([np.zeros_like(layer) for layer in self._layers] for _ in range(2))
        for step in range(1, steps + 1):
            rate = RATE * np.cos(np.pi / 2 * step / steps) ** 2 * np.sqrt(1 - MOMENTA[1] ** step)
            rows = self._rng.integers(len(self._inputs), size=BATCH)
            for layer, mean, square, slope in zip(
                self._layers, means, squares, self._slopes(rows), strict=True
            ):
                mean += (1 - MOMENTA[0]) * (slope - mean)
                square += (1 - MOMENTA[1]) * (slope**2 - square)
                layer -= rate * mean / (np.sqrt(square) + 1e-9)
        misses = self._activations(self._inputs)[-1] - self._outputs
        return np.linalg.norm(misses) / np.linalg.norm(self._outputs)

    def _activations(self, inputs):
        found = [inputs]
        for layer in self._layers:
            values = found[-1] @ layer[:-1] + layer[-1]
            found.append(values if layer is self._layers[-1] else np.maximum(values, 0))
        return found

    def _slopes(self, rows):
        *given, result = self._activations(self._inputs[rows])
        back, slopes = (result - self._outputs[rows]) / len(rows), []
        for layer, values in zip(self._layers[::-1], given[::-1], strict=True):
            slopes.append(np.vstack([values.T @ back, back.sum(axis=0)]))
            back = back @ layer[:-1].T * (values > 0)
        return slopes[::-1]
