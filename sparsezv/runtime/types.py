"""Names for the array types."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[Any]  # any width, signed or not
Mask: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = NDArray[Any]  # of a structured type
Extended: TypeAlias = NDArray[np.complex128]  # see linalg.extended
Sparse: TypeAlias = Any  # scipy.sparse.csr_array
MatrixLike: TypeAlias = Any  # any scipy sparse or dense array
