"""A semi-implicit distribution (Yin and Zhou, 2018): independent normals, whose means and scales a network draws."""

import numpy as np

from inlavb._types import Array

_MIXED = 0.6  # At the start, the share of a chosen coordinate's variance that comes from the network's noise.


class Network:
    """A multilayer perceptron with tanh units. The output layer also sees the input, so a linear map is exact.

    All of its `weights` are one vector. Each layer's inputs are divided by the root of their number, so that one
    learning rate suits any width.
    """

    def __init__(self, inputs: int, hidden: tuple[int, ...], outputs: int, generator: np.random.Generator) -> None:
        shapes = [(before + 1, after) for before, after in zip((inputs, *hidden), hidden)]
        self._shapes = [*shapes, (hidden[-1] + inputs + 1, outputs)]
        self.weights = np.zeros(sum(rows * columns for rows, columns in self._shapes))
        self.layers = self._split(self.weights)
        for layer in self.layers[:-1]:
            layer[:] = generator.standard_normal(layer.shape)

    def _split(self, vector: Array) -> list[Array]:
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        return [part.reshape(shape) for part, shape in zip(np.split(vector, ends[:-1]), self._shapes)]

    def forward(self, noise: Array) -> tuple[Array, list[Array]]:
        """The outputs, and what each layer took in."""
        units, ones, taken = noise, np.ones((len(noise), 1)), []
        for layer in self.layers[:-1]:
            taken.append(np.hstack([units / units.shape[1] ** 0.5, ones]))
            units = np.tanh(taken[-1] @ layer)
        taken.append(np.hstack([units / units.shape[1] ** 0.5, noise, ones]))
        return taken[-1] @ self.layers[-1], taken

    def backward(self, taken: list[Array], pull: Array) -> Array:
        """The gradient in the weights of the sum of `pull` times the outputs."""
        gradient = np.empty(len(self.weights))
        for depth, part in reversed(list(enumerate(self._split(gradient)))):
            part[:] = taken[depth].T @ pull
            if depth:
                width = self._shapes[depth - 1][1]
                pull = (pull @ self.layers[depth][:width].T) * (1 - width * taken[depth][:, :width] ** 2) / width**0.5
        return gradient


class SemiImplicit:
    """It starts as the standard normal distribution, with one number of noise for each of the `chosen` coordinates.

    Without that share of noise the start would be a saddle point, from which the network is slow to learn any skew.
    """

    def __init__(self, size: int, chosen: Array, hidden: tuple[int, ...], generator: np.random.Generator) -> None:
        self.size, self.inputs = size, len(chosen)
        self.network = Network(self.inputs, hidden, 2 * size, generator)
        last = self.network.layers[-1]
        last[hidden[-1] + np.arange(self.inputs), chosen] = _MIXED**0.5
        last[-1, size + chosen] = np.log(1 - _MIXED) / 2

    def randomness(self, count: int, extra: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Noise for `count` draws and `extra` mixing draws, and the draws' own normals, in opposite pairs."""
        return _pairs(count + extra, self.inputs, generator), _pairs(count, self.size, generator)

    def draw(self, noise: Array, normals: Array) -> "Sample":
        return Sample(self.network, noise, normals)


def _pairs(count: int, size: int, generator: np.random.Generator) -> Array:
    half = generator.standard_normal(((count + 1) // 2, size))
    return np.stack([half, -half], axis=1).reshape(-1, size)[:count]


class Sample:
    """A draw from each of the first few conditionals, and its log density under the equal mixture of them all.

    The mean of the log target less `log_density` is the surrogate ELBO.
    """

    def __init__(self, network: Network, noise: Array, normals: Array) -> None:
        count, size = normals.shape
        outputs, taken = network.forward(noise)
        means, log_scales = outputs[:, :size], outputs[:, size:]
        self._network, self._taken = network, [inputs[:count] for inputs in taken]
        self._spread = np.exp(log_scales[:count]) * normals
        self.points = means[:count] + self._spread

        precisions = np.exp(-2 * log_scales)
        pulls = precisions * means
        logs = (
            self.points @ pulls.T - self.points**2 @ precisions.T / 2 - np.sum(pulls * means / 2 + log_scales, axis=1)
        )
        top = logs.max(axis=1, keepdims=True)
        shares = np.exp(logs - top)
        total = shares.sum(axis=1, keepdims=True)
        self.log_density = (top + np.log(total / len(noise)))[:, 0] - size * np.log(2 * np.pi) / 2
        self._score = (shares @ pulls - shares @ precisions * self.points) / total

    def gradient(self, target_score: Array, weights: Array) -> Array:
        """An unbiased gradient of the surrogate ELBO, as a weighted sum over the draws.

        It follows only the draws' own paths. The conditionals are exchangeable, so a draw may as well have come from
        their mixture, and the mixture's derivative at a fixed point has mean zero. Leaving that out removes all noise
        where the fit is exact, and the extra draws need no backpropagation.
        """
        pull = np.where(weights[:, None] > 0, (target_score - self._score) * weights[:, None], 0)
        return self._network.backward(self._taken, np.hstack([pull, pull * self._spread]))
