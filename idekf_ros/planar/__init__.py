"""The paper's own filter, to be read beside the paper."""

from ._model import PlanarModel
