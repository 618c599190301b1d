from ._bands import Bands as Bands
from ._bellman import BellmanResult as BellmanResult
from ._bellman import Transition as Transition
from ._bellman import bellman as bellman
from ._errors import BayesDDCError as BayesDDCError
from ._errors import DataError as DataError
from ._errors import EstimationError as EstimationError
from ._errors import FitWarning as FitWarning
from ._errors import ModelError as ModelError
from ._fit import Fit as Fit
from ._laws import Ageing as Ageing
from ._laws import Chain as Chain
from ._laws import Increments as Increments
from ._matrices import SparseMatrix as SparseMatrix
from ._mle import Estimate as Estimate
from ._model import Example as Example
from ._model import Model as Model
from ._panel import Panel as Panel
from ._parameters import Parameter as Parameter
from ._policies import PolicyComparison as PolicyComparison
from ._predictive import Predictive as Predictive
from ._priors import Prior as Prior
from ._solver import Solution as Solution
from ._space import Action as Action
from ._space import Grid as Grid
from ._storage import load as load

__version__: str
