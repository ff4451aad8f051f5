import pytest
from harness import CONFIGS
from support import write

from mtdg_stream import InputError
from mtdg_stream.config import Forecasting, load_config
from mtdg_stream.service.counters import Counters
from mtdg_stream.transport.feeds import venue_sources
from mtdg_stream.transport.mqtt.access import access_to


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.name)
def test_the_example_configs_load(path):
    config = load_config(path)
    assert config.serving.http and access_to(config.broker).host == "127.0.0.1"
    assert len(list(venue_sources(config.feeds, Counters()))) == len(config.feeds.feeds)


def test_a_flag_overrides_the_environment_which_overrides_the_file(tmp_path, monkeypatch):
    path = write(tmp_path, "a.toml", "order = 1\nwindow = 1\nkeep_days = 1")
    for name, value in {"ORDER": "2", "WINDOW": "2", "HORIZONS": "5, 20", "BATCH": "true"}.items():
        monkeypatch.setenv(f"MTDG_{name}", value)
    config = load_config(path, order="3", window=None)
    assert config.forecasting == Forecasting(order=3, window=2, horizons=(5, 20))
    assert (config.storage.keep_days, config.broker.batch) == (1, True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_usual_encoding_and_line_end(tmp_path, encoding, line_end):
    path = write(tmp_path, "a.toml", f'order = 7{line_end}symbols = ["Nestlé"]{line_end}'.encode(encoding))
    assert load_config(path).serving.symbols == ("Nestlé",)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("windw = 3", "unknown key 'windw'; did you mean 'window'"),
        ("order = 0", "order: Expected `int` >= 1"),
        ('swap = "later"', "swap: 'later' is not one of at-boundary, when-ready"),
        ('hours = "9-4"', "hours: '9-4' is not a range"),
        ('tz = "Toronto"', "tz: 'Toronto' is not a time zone"),
        ("merge_window = 5", 'merge_window: 5.0 is not a duration such as "20ms"'),
        ('prefix = "a/#"', "prefix: 'a/#' is not a topic"),
        ('http = "everywhere"', "http: 'everywhere' is not an address"),
        ("order = ", "not valid TOML.*line 1"),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_cause(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"a.toml: {cause}"):
        load_config(write(tmp_path, "a.toml", line + "\n"))


def test_feeds_in_the_environment_list_their_symbols_as_the_flag_does(monkeypatch):
    monkeypatch.setenv("MTDG_FEEDS", "binance:A,B, binance-futures:C,-")
    assert load_config().feeds.feeds == ("binance:A,B", "binance-futures:C", "-")
