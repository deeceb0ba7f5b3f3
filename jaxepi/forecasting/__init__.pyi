from .backtesting import Backtest as Backtest
from .backtesting import backtest as backtest
from .forecaster import forecast as forecast
from .result import Forecast as Forecast
from .scores import flat_baseline as flat_baseline
from .scores import weighted_interval_score as weighted_interval_score
