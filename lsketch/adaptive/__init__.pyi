from .each import LowRankIterator as LowRankIterator
from .each import low_rank_each as low_rank_each
from .functional import State as State
from .functional import init as init
from .functional import update as update
from .step import Report as Report
