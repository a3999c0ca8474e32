"""The tensor train, its algebra, and what it answers."""

from sktt._tensor_train.train import TensorTrain

__all__ = ["TensorTrain"]
