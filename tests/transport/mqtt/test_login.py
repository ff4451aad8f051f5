"""TLS and passwords, against Mosquitto with the shipped production configuration."""

import logging
import os
import re
import shlex
import shutil
import signal
import subprocess
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import trustme
from harness import CONFIGS, MOSQUITTO, MTDG, Listener, Mosquitto, Process, numbered, simulated, until
from support import require, send, write

from mtdg_stream import InputError, MtdgError
from mtdg_stream.config import load_config
from mtdg_stream.transport.mqtt.access import access_to
from mtdg_stream.transport.mqtt.session import Session

TAPE = numbered(simulated(1, 10))


@pytest.fixture
def production(tmp_path):
    """The broker, asking for client certificates, and the settings that let a user in."""
    require(MOSQUITTO and shutil.which("mosquitto_passwd"), "needs Mosquitto")
    authority, certs = trustme.CA(), tmp_path / "certs"
    write(certs, "ca.pem", authority.cert_pem.bytes())
    write(certs, "stranger.pem", trustme.CA().cert_pem.bytes())
    for name, certificate in (
        ("broker", authority.issue_cert("127.0.0.1")),
        ("client", authority.issue_cert("client")),
    ):
        write(certs, f"{name}.pem", certificate.cert_chain_pems[0].bytes())
        write(certs, f"{name}.key", certificate.private_key_pem.bytes())
    passwords = write(
        tmp_path, "mtdg.passwd", "".join(f"{user}:secret-{user}\n" for user in ("service", "feed", "reader"))
    )
    subprocess.run(["mosquitto_passwd", "-U", passwords], check=True)
    shutil.copy(CONFIGS / "mtdg.acl", tmp_path)
    text = (
        (CONFIGS / "mosquitto-production.conf")
        .read_text()
        .replace("# cafile", "cafile")
        .replace("# require_", "require_")
    )
    with Mosquitto(
        tmp_path, text=text.replace("/etc/mosquitto", str(tmp_path)).replace("/var/lib/mosquitto", str(tmp_path))
    ) as broker:

        def login(user):
            files = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
            password = str(write(tmp_path, f"{user}.txt", f"secret-{user}\r\n"))
            return {"broker": f"mqtts://127.0.0.1:{broker.port}", "username": user, "password_file": password} | {
                key: str(certs / name) for key, name in files.items()
            }

        login.broker = broker
        yield login


async def test_the_feed_and_the_forecasts_pass_and_the_acl_holds(production, serving, caplog):
    caplog.set_level(logging.DEBUG)
    feed, reader = (Listener(access_to(load_config(**production(user)).broker)) for user in ("feed", "reader"))
    async with serving(**production("service")), feed.open(), reader.open():
        send(reader, TAPE, "FORGED")
        await reader.session.drain()
        send(feed, TAPE)
        await until(lambda: reader.forecasts and reader.forecasts[-1]["n"] == 10)
    assert {f["symbol"] for f in reader.forecasts} == {"X"}
    assert "online" in caplog.text and "secret" not in caplog.text


@pytest.mark.parametrize("fault", ["password", "authority", "no client certificate"])
async def test_a_wrong_password_or_certificate_is_refused(production, monkeypatch, fault):
    settings = production("service")
    if fault == "password":
        monkeypatch.setenv("MTDG_PASSWORD", "secret-guess")
    elif fault == "authority":
        settings["ca_file"] = settings["ca_file"].replace("ca.pem", "stranger.pem")
    else:
        settings["cert_file"] = None
    cause = {"password": "Not authorized", "authority": "certificate verify failed"}.get(fault, "certificate")
    with pytest.raises(MtdgError, match=cause) as refusal:
        await Session(access_to(load_config(**settings).broker)).open().__aenter__()
    assert "secret" not in str(refusal.value)


async def test_the_embedded_broker_asks_for_the_password_if_there_is_one(serving, monkeypatch):
    monkeypatch.setenv("MTDG_PASSWORD", "secret")
    async with serving(username="me") as (service, listener):
        await listener.online()
        for wrong in ({"password": "guess"}, {"username": None, "password": None}):
            with pytest.raises(MtdgError, match="Not authorized"):
                await Session(replace(service.access, **wrong)).open().__aenter__()


def test_a_password_in_the_address_is_refused_and_not_shown():
    with pytest.raises(InputError, match="MTDG_PASSWORD") as refusal:
        access_to(load_config(broker="mqtt://me:secret@127.0.0.1").broker)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize("acl", ["shipped", "first release"])
async def test_the_unit_the_config_and_the_acl_work_together(production, tmp_path, acl):
    """Does what systemd would, with the files in another place."""
    login, unit = production("service"), (CONFIGS / "mtdg.service").read_text()
    if acl != "shipped":
        shutil.copy(Path(__file__).parents[2] / "fixtures/format-1/mtdg.acl", tmp_path / "mtdg.acl")
        production.broker.child.send_signal(signal.SIGHUP)
    config = (CONFIGS / "service.toml").read_text().replace('broker = "mqtt:', "#").replace(":8080", ":0")
    config = config.replace("# broker", "broker").replace("mqtts://localhost:8883", login["broker"])
    config = config.replace("# ca_file", "ca_file").replace("/etc/mosquitto", str(tmp_path))
    write(tmp_path, "etc/service.toml", config + "".join(f'{k} = "{login[k]}"\n' for k in ("cert_file", "key_file")))
    write(tmp_path, "etc/password", "secret-service\n")
    assert "%" not in unit  # the specifier for credentials needs systemd 251
    for path, place in (("/etc/mtdg", "etc"), ("/var/lib/mtdg", "state"), ("${CREDENTIALS_DIRECTORY}", "credentials")):
        unit = unit.replace(path, str(tmp_path / place))
    values = partial(re.findall, string=unit, flags=re.M)
    for name, source in values("^LoadCredential=(.*?):(.*)"):
        write(tmp_path / "credentials", name, Path(source).read_bytes())
    command = values("^ExecStart=(.*)")[0].replace("/opt/mtdg/.venv/bin/mtdg", shlex.join(MTDG))
    environment = os.environ | dict(values("^Environment=(MTDG_.*?)=(.*)"))
    feed, reader = (Listener(access_to(load_config(**production(user)).broker)) for user in ("feed", "reader"))
    with Process(shlex.split(command), tmp_path / "log", env=environment) as service:
        async with feed.open(), reader.open():
            await until(lambda: reader.status.get("state") == "online" or service.child.poll())
            send(feed, TAPE)
            await until(lambda: reader.count("messages") == len(TAPE) or service.child.poll())
            assert reader.forecasts[-1]["n"] == 10 and not reader.status["alarms"], service.log
