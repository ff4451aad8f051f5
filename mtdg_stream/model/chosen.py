"""`model_file`: one model for every symbol, or a folder with one for each."""

from pathlib import Path

from mtdg_stream.config import Forecasting
from mtdg_stream.errors import InputError
from mtdg_stream.messages import STATES
from mtdg_stream.model.linear import Model
from mtdg_stream.text import file_name


def chosen_model(settings: Forecasting, symbol: str) -> Model | None:
    """None without that setting, or if the folder has none and one can be fitted."""
    if settings.model_file is None:
        return None
    if (path := Path(settings.model_file).expanduser()).is_dir():
        as_it_is = path / f"{symbol}.json"
        path = as_it_is if as_it_is.parent == path and as_it_is.exists() else path / f"{file_name(symbol)}.json"
        if not path.exists() and settings.refit != "never":
            return None
    try:
        model = Model.load(path)
    except OSError as error:
        raise InputError(f"model_file: {path}: {error.strerror}") from None
    if model.labels not in (None, STATES):
        raise InputError(f"model_file: {path}: it was fitted on other states than {', '.join(STATES)}")
    return model
