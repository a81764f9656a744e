from . import compat as compat
from . import io as io
from . import psf as psf
from . import schedules as schedules
from ._imaging.deblurring import WaveletDeblurring as WaveletDeblurring
from ._imaging.operators import Blur as Blur
from ._imaging.operators import Wavelet as Wavelet
from ._imaging.variation import TVDeblurring as TVDeblurring
from ._problems.penalties import L0 as L0
from ._problems.penalties import L1 as L1
from ._problems.penalties import MCP as MCP
from ._problems.penalties import SCAD as SCAD
from ._problems.penalties import Box as Box
from ._problems.penalties import ElasticNet as ElasticNet
from ._problems.penalties import GroupL2 as GroupL2
from ._problems.penalties import LogSum as LogSum
from ._problems.penalties import Zero as Zero
from ._problems.problem import Problem as Problem
from ._problems.smooth import LeastSquares as LeastSquares
from ._problems.smooth import Logistic as Logistic
from ._problems.smooth import Smooth as Smooth
from ._restore.deblurring import deblur as deblur
from ._solver.interface import ConvergenceWarning as ConvergenceWarning
from ._solver.interface import DivergenceError as DivergenceError
from ._solver.loop import solve as solve
from ._solver.result import Result as Result

__version__: str
